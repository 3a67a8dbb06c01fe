/** The smoke preset from end to end, on the built-in data and both back ends. */

import { join } from "node:path";
import {
  assertAlmostEquals,
  assertEquals,
  assertGreater,
  assertLess,
  assertMatch,
  assertStringIncludes,
} from "@std/assert";
import { TASK_NAMES } from "@dinochat/eval";
import { Run } from "@dinochat/train";
import { webGpuTest } from "../core/backend/testing/backends.ts";
import { readMetrics } from "../train/run/metrics.ts";
import { cli } from "./_cli.ts";

interface Figures {
  baseBpb: number;
  sftBpb: number;
}

async function smoke(backend: string): Promise<Figures> {
  const dir = Deno.makeTempDirSync();
  try {
    const flags = ["--dir", dir, "--backend", backend, "--json"];
    const { json, stderr } = await cli(["speedrun", "--preset", "smoke", ...flags]);
    assertEquals([json.backend, json.report], [backend, join(dir, "report.md")]);
    assertEquals(Object.keys(json.tasks as object), [...TASK_NAMES]);
    assertGreater(json.seconds as number, 0);
    assertMatch(stderr, /\nYou: .*\nModel: [^]*chat_cli --dir /);

    // An untrained model gives every token the same chance.
    const { vocabSize } = new Run(dir).tokenizer();
    const bytesPerToken = (await cli(["tok_eval", ...flags])).json.bytes_per_token as number;
    const baseBpb = json.val_bpb as number;
    assertLess(baseBpb, 0.7 * Math.log2(vocabSize) / bytesPerToken);
    const sft = readMetrics(join(dir, "sft"));
    assertLess(sft.findLast(({ loss }) => loss)!.loss!, 0.5 * sft[0].loss!);

    assertStringIncludes(Deno.readTextFileSync(join(dir, "report.md")), baseBpb.toFixed(4));
    const plot = Deno.readTextFileSync(join(dir, "loss.svg"));
    assertEquals(plot.match(/>(base|sft): (training|validation) /g)?.length, 4);
    const again = await cli(["speedrun", "--preset", "smoke", ...flags]);
    assertEquals({ ...again.json, seconds: 0 }, { ...json, seconds: 0 });
    assertEquals(again.stderr.match(/already/g)?.length, 5);
    const chat = await cli(["chat_cli", "--prompt", "What is the capital of Peru?", ...flags]);
    assertMatch(chat.json.text as string, /^The capital of /);
    return { baseBpb, sftBpb: sft.at(-1)!.val_bpb! };
  } finally {
    Deno.removeSync(dir, { recursive: true });
  }
}

let onCpu: Promise<Figures> | undefined;

Deno.test("the smoke speedrun learns [cpu]", async () => {
  await (onCpu ??= smoke("cpu"));
});

webGpuTest("the smoke speedrun learns what it does on the CPU", async () => {
  const [cpu, webgpu] = [await (onCpu ??= smoke("cpu")), await smoke("webgpu")];
  assertAlmostEquals(webgpu.baseBpb, cpu.baseBpb, 0.01);
  assertAlmostEquals(webgpu.sftBpb, cpu.sftBpb, 0.03);
});
