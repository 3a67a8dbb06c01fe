/** `tok_eval`: compares the run's vocabulary with GPT-2's and GPT-4's. */

import { openCorpus, readDocuments } from "@dinochat/data";
import { measureCompression, SAMPLE_TEXTS } from "@dinochat/eval";
import { Run } from "@dinochat/train";
import { defineCommand, formatTable, paths } from "../cli/mod.ts";

export default defineCommand({
  summary: "Measure how well the tokenizer compresses",
  example: "--data notes.txt",
  flags: { data: paths("Text to measure; default: the built-in validation speeches") },
  async run({ dir, data }, context) {
    const tokenizer = new Run(dir).tokenizer();
    const main = data ? "your data" : "speeches";
    const text = data ? readDocuments(data) : (await openCorpus()).validation();
    const kinds = await measureCompression(tokenizer, { [main]: text, ...SAMPLE_TEXTS });
    const rows = Object.entries(kinds).map(([kind, { bytes, ours, gpt2, gpt4 }]) => [
      kind,
      bytes.toLocaleString("en"),
      ...[ours, gpt2, gpt4].map(({ bytesPerToken }) => bytesPerToken.toFixed(2)),
    ]);
    context.print("Bytes a token; higher is better.\n");
    context.print(formatTable(["text", "bytes", "ours", "GPT-2", "GPT-4"], rows));
    const { bytes, ours } = kinds[main];
    const byKind = Object.entries(kinds).map(([kind, { bytes, ours, gpt2, gpt4 }]) => (
      { kind, bytes, tokens: ours.tokens, gpt2_tokens: gpt2.tokens, gpt4_tokens: gpt4.tokens }
    ));
    return { bytes, tokens: ours.tokens, bytes_per_token: ours.bytesPerToken, kinds: byKind };
  },
});
