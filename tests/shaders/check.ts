/**
 * Checks the shaders on two more WebGPU implementations: `deno run -A tests/shaders/check.ts`.
 *
 * Tint compiles every shader, and Chromium's SwiftShader runs the kernel cases. It needs Node with
 * npm, and Chromium (on the `PATH`, or named by `CHROMIUM`).
 * The argument `tint` or `swiftshader` runs one alone.
 */
import { runOnSwiftShader } from "./swiftshader.ts";
import { compileWithTint } from "./tint.ts";
import type { Outcome } from "./_outcome.ts";

const CHECKS: Record<string, (folder: string) => Promise<Outcome>> = {
  tint: compileWithTint,
  swiftshader: runOnSwiftShader,
};

async function passes(name: string, folder: string): Promise<boolean> {
  const start = performance.now();
  const { passed, failures } = await CHECKS[name](folder)
    .catch((error: Error) => ({ passed: 0, failures: [error.message] }));
  for (const failure of failures) console.error(`${name}: ${failure}`);
  const seconds = ((performance.now() - start) / 1000).toFixed(0);
  console.log(`${name}: ${passed} passed, ${failures.length} failed (${seconds} s)`);
  return passed > 0 && failures.length === 0;
}

const names = Deno.args.length > 0 ? Deno.args : Object.keys(CHECKS);
if (!names.every((name) => Object.hasOwn(CHECKS, name))) {
  console.error(`Usage: check.ts [${Object.keys(CHECKS).join(" | ")}]`);
  Deno.exit(2);
}
const folder = await Deno.makeTempDir({ prefix: "dinochat-shaders-" });
const results = await Promise.all(names.map((name) => passes(name, folder)));
await Deno.remove(folder, { recursive: true });
Deno.exit(results.every(Boolean) ? 0 : 1);
