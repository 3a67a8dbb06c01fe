/** `speedrun`: every stage in turn, from raw text to a chat model. */

import { gptConfig } from "@dinochat/core";
import { showReply, type TaskScore } from "@dinochat/eval";
import { chatEvalName, matrixOptimizer, planStage, PRESETS, Run } from "@dinochat/train";
import { type Context, defineCommand, formatDuration } from "../cli/mod.ts";
import { OVERWRITE_FLAG, TEXT_FLAGS, TRAINING_FLAGS } from "./_shared.ts";
import base_eval from "./base_eval.ts";
import base_train, { modelOf } from "./base_train.ts";
import chat_eval from "./chat_eval.ts";
import chat_sft from "./chat_sft.ts";
import report from "./report.ts";
import tok_train from "./tok_train.ts";

export default defineCommand({
  summary: "Go from raw text to a chat model",
  example: "--preset smoke --dir runs/smoke",
  flags: { ...TEXT_FLAGS, overwrite: OVERWRITE_FLAG, profile: TRAINING_FLAGS.profile },
  stages: { tok_train, base_train, base_eval, chat_sft, chat_eval },
  presets: PRESETS,
  defaultPreset: "tiny",
  async run(flags, context) {
    const began = performance.now();
    const { stages } = flags;
    const text = {
      data: flags.data ?? stages.base_train.data,
      valData: flags.valData ?? stages.base_train.valData,
    };
    const replacing = <F extends { overwrite: boolean }>(own: F): F => (
      { ...own, overwrite: own.overwrite || flags.overwrite }
    );
    for (const stage of [stages.base_train, stages.chat_sft]) stage.profile ||= flags.profile;
    const announce = (title: string): void => context.note(`\n${title}`, "bold");

    announce("1/5 The tokenizer");
    const vocabulary = stages.tok_train.data ? {} : { ...text, holdOut: true };
    await tok_train.run(replacing({ ...stages.tok_train, ...vocabulary }), context);
    // A mistake in fine-tuning's optimizer must not wait for pretraining to end.
    const { vocabSize } = new Run(flags.dir).tokenizer();
    const config = gptConfig({ ...modelOf(stages.base_train), vocabSize });
    const { maxSeqLen = config.maxSeqLen } = stages.chat_sft;
    const optimizer = matrixOptimizer(config, planStage(config, stages.base_train).recipe);
    planStage({ ...config, maxSeqLen }, stages.chat_sft, { optimizer });
    announce("2/5 Pretraining");
    const base = await base_train.run(replacing({ ...stages.base_train, ...text }), context);
    announce("3/5 The base model");
    await base_eval.run(stages.base_eval, context);
    announce("4/5 Fine-tuning on conversations");
    await chat_sft.run(replacing(stages.chat_sft), context);
    announce("5/5 The chat model");
    const { source, tasks, chat_core } = await chat_eval.run(stages.chat_eval, context);

    showExchanges(
      new Run(flags.dir).stored<unknown, TaskScore[]>(chatEvalName(source))!.details,
      context,
    );
    const written = await report.run(flags, context);
    const seconds = (performance.now() - began) / 1000;
    context.print(`Done in ${formatDuration(seconds)}. To chat:\n`);
    context.print(`  ${context.program} chat_cli --dir ${quoted(flags.dir)}`, "bold");
    return { backend: base.backend, seconds, val_bpb: base.val_bpb, tasks, chat_core, ...written };
  },
});

/** The first question of each task, however it went. */
function showExchanges(scores: readonly TaskScore[], context: Context): void {
  for (const { replies: [{ prompt, reply }] } of scores) {
    context.print(`\nYou:   ${prompt}`, "bold");
    context.print(`Model: ${showReply(reply)}`);
  }
  context.print();
}

/** For pasting into a shell. */
function quoted(path: string): string {
  if (/^[\w./:-]+$/.test(path)) return path;
  return Deno.build.os === "windows" ? `"${path}"` : `'${path.replaceAll("'", `'\\''`)}'`;
}
