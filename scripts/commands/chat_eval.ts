/** `chat_eval`: scores the chat model on questions that it never saw. */

import { TASK_NAMES } from "@dinochat/eval";
import { evaluateChat, Run } from "@dinochat/train";
import { choices, defineCommand, formatTable, integer, paths } from "../cli/mod.ts";
import { MEASURE_AGAIN_FLAG, openAndDescribe, SOURCE_FLAG } from "./_shared.ts";

export default defineCommand({
  summary: "Evaluate the chat model",
  example: "--task capitals,arithmetic --max-problems 50",
  flags: {
    source: SOURCE_FLAG,
    task: choices("Built-in tasks; default: all, unless --data", TASK_NAMES),
    data: paths("Conversations as JSONL, whose last replies are to be matched exactly"),
    maxProblems: integer("Most questions in each task", { min: 1 }),
    maxTokens: integer("Longest reply", { min: 1, default: 128 }),
    overwrite: MEASURE_AGAIN_FLAG,
  },
  async run(flags, context) {
    using device = await openAndDescribe(flags, context);
    const { result, details } = await evaluateChat(new Run(flags.dir), {
      ...flags,
      device,
      note: context.note,
      onProgress: (step, steps) => context.progress.update({ label: "chat_eval", step, steps }),
    });
    const tooLong = details.flatMap(({ replies }) => replies)
      .filter(({ verdict }) => verdict === "too long").length;
    if (tooLong > 0) context.note(`Too long for the context, and counted as wrong: ${tooLong}.`);
    const rows = details.map((
      { name, correct, total },
    ) => [name, correct, total, `${(100 * correct / total).toFixed(1)}%`]);
    context.print(formatTable(["task", "correct", "asked", "accuracy"], rows));
    context.print(`ChatCORE: ${result.chat_core.toFixed(4)}`);
    return result;
  },
});
