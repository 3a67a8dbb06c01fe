/** What the tokenizers are timed on: the built-in corpus, and a dictionary, as 50 MB in all. */

import { gunzipSync } from "node:zlib";
import { openCorpus } from "@dinochat/data";

/** Documents about the size of a speech let the peers share the work among their threads. */
const LINES_PER_TEXT = 1500;

/** `dictionary` is the gzipped file of Debian's dict-gcide. */
export async function tokenizerTexts(dictionary?: string): Promise<string[]> {
  const corpus = await openCorpus();
  const texts = await Array.fromAsync(corpus.train());
  texts.push(...await Array.fromAsync(corpus.validation()));
  if (!dictionary) return texts;
  const lines = new TextDecoder().decode(gunzipSync(await Deno.readFile(dictionary))).split("\n");
  for (let first = 0; first < lines.length; first += LINES_PER_TEXT) {
    texts.push(lines.slice(first, first + LINES_PER_TEXT).join("\n"));
  }
  return texts;
}
