/** Runs in Chromium: the kernel cases on the shaders that real GPUs get. Posts the outcome back. */
import { type Case, checkCase } from "../../core/backend/testing/case.ts";
import { CASES } from "../../core/backend/testing/cases.ts";
import { VARIANT_CASES } from "../../core/backend/testing/matmul_cases.ts";
import { openWebGpuBackend, type WebGpuOptions } from "../../core/backend/webgpu/backend.ts";
import { MATMUL_VARIANTS } from "../../core/backend/webgpu/matmul.ts";
import type { Outcome } from "./_outcome.ts";

const outcome: Outcome = { passed: 0, failures: [] };

async function run(options: WebGpuOptions, cases: readonly Case[]): Promise<void> {
  const backend = await openWebGpuBackend(options);
  for (const test of cases) {
    await checkCase(backend, test).then(
      () => outcome.passed++,
      (error: Error) => outcome.failures.push(`${JSON.stringify(options)} ${error.message}`),
    );
  }
  backend.close();
}

/** The slowest come early, so that the browsers end together. */
const JOBS = [
  () => run({ style: "gpu" }, CASES.attentionBackward),
  ...Object.values(CASES).filter((cases) => cases !== CASES.attentionBackward)
    .map((cases) => () => run({ style: "gpu" }, cases)),
  ...MATMUL_VARIANTS.map((matmul) => () => run({ style: "gpu", matmul }, VARIANT_CASES)),
];

while (true) {
  const job = JOBS[await (await fetch("/job", { method: "POST" })).json()];
  if (!job) break;
  await job().catch((error: Error) => outcome.failures.push(error.message));
}
await fetch("/outcome", { method: "POST", body: JSON.stringify(outcome) });
