/** `base_eval`: measures the pretrained model, and shows what it writes. */

import { evaluateBase, Run } from "@dinochat/train";
import { choices, defineCommand, integer, paths } from "../cli/mod.ts";
import { MEASURE_AGAIN_FLAG, openAndDescribe, TRAINING_FLAGS } from "./_shared.ts";

export default defineCommand({
  summary: "Evaluate the pretrained model",
  example: "--eval bpb --data unseen.txt",
  flags: {
    eval: choices("What to measure", ["bpb", "sample"], { default: ["bpb", "sample"] }),
    data: paths("Text to score, all of it; default: what base_train validated on"),
    evalTokens: integer("Most tokens to score; default: 1048576", { min: 1 }),
    deviceBatchSize: TRAINING_FLAGS.deviceBatchSize,
    overwrite: MEASURE_AGAIN_FLAG,
  },
  async run(flags, context) {
    using device = await openAndDescribe(flags, context);
    const result = await evaluateBase(new Run(flags.dir), { ...flags, device, note: context.note });
    if (result.val_bpb !== undefined) {
      const tokens = result.val_tokens?.toLocaleString("en");
      context.print(`${result.val_bpb.toFixed(4)} bits per byte on ${tokens} tokens.`);
    }
    for (const { prompt, text } of result.samples ?? []) {
      context.write(prompt, "bold");
      context.print(text.replace(/\s+/g, " "));
    }
    return result;
  },
});
