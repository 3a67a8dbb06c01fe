/** Reads and writes Hugging Face's `tokenizer.json`: the part of it that describes our kind of BPE. */

import { TokenizerError } from "./errors.ts";
import { mapSpecials, type Merge, SPECIAL_TOKENS, spell, type Vocabulary } from "./vocabulary.ts";

/** GPT-4's pattern, with digits in groups of at most two. `src/split.rs` implements it. */
const SPLIT_PATTERN = String
  .raw`'(?i:[sdmt]|ll|ve|re)|[^\r\n\p{L}\p{N}]?+\p{L}+|\p{N}{1,2}| ?[^\s\p{L}\p{N}]++[\r\n]*|\s*[\r\n]|\s+(?!\S)|\s+`;

/** The settings that change ids or text, and the values we reproduce. Null stands for absent too. */
const SUPPORTED: Record<string, unknown[]> = {
  "version": ["1.0"],
  "model.type": ["BPE"],
  "model.dropout": [null, 0],
  "model.continuing_subword_prefix": [null, ""],
  "model.end_of_word_suffix": [null, ""],
  "model.ignore_merges": [false, true, null],
  "truncation": [null],
  "padding": [null],
  "normalizer": [null],
  "pre_tokenizer.type": ["Sequence"],
  "pre_tokenizer.pretokenizers.0.type": ["Split"],
  "pre_tokenizer.pretokenizers.0.pattern.Regex": [SPLIT_PATTERN],
  "pre_tokenizer.pretokenizers.0.behavior": ["Isolated"],
  "pre_tokenizer.pretokenizers.0.invert": [false],
  "pre_tokenizer.pretokenizers.1.type": ["ByteLevel"],
  "pre_tokenizer.pretokenizers.1.add_prefix_space": [false],
  "pre_tokenizer.pretokenizers.1.use_regex": [false],
  "pre_tokenizer.pretokenizers.2": [null],
  "decoder.type": ["ByteLevel"],
};

/** The format writes a byte as its Latin-1 character if that is visible, else from U+0100 up. */
const BYTE_CHARACTERS: string[] = [];
for (let byte = 0, standIn = 0x100; byte < 256; byte++) {
  const visible = (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte !== 0xad);
  BYTE_CHARACTERS.push(String.fromCharCode(visible ? byte : standIn++));
}
const CHARACTER_BYTES = new Map(BYTE_CHARACTERS.map((character, byte) => [character, byte]));

export function writeTokenizerJson({ tokens, merges, special, ignoreMerges }: Vocabulary): string {
  const names = tokens.map((bytes) => Array.from(bytes, (byte) => BYTE_CHARACTERS[byte]).join(""));
  for (const token of SPECIAL_TOKENS) names[special[token]] = spell(token);
  const byteLevel = {
    type: "ByteLevel",
    add_prefix_space: false,
    trim_offsets: false,
    use_regex: false,
  };
  return JSON.stringify({
    version: "1.0",
    truncation: null,
    padding: null,
    added_tokens: SPECIAL_TOKENS.map((token) => ({
      id: special[token],
      content: spell(token),
      single_word: false,
      lstrip: false,
      rstrip: false,
      normalized: false,
      special: true,
    })),
    normalizer: null,
    pre_tokenizer: {
      type: "Sequence",
      pretokenizers: [
        { type: "Split", pattern: { Regex: SPLIT_PATTERN }, behavior: "Isolated", invert: false },
        byteLevel,
      ],
    },
    post_processor: null,
    decoder: byteLevel,
    model: {
      type: "BPE",
      ignore_merges: ignoreMerges,
      // The special tokens are here too: `tokenizers` renumbers added tokens that are not.
      vocab: Object.fromEntries(names.map((name, id) => [name, id])),
      merges: merges.map(([left, right]) => [names[left], names[right]]),
    },
  }) + "\n";
}

export function readTokenizerJson(json: string, source: string): Vocabulary {
  try {
    return readVocabulary(JSON.parse(json.replace(/^\ufeff/, "")));
  } catch (error) {
    if (!(error instanceof TokenizerError || error instanceof SyntaxError)) throw error;
    // The parser quotes the file, which may hold control characters.
    const message = error.message.replace(/\p{Cc}/gu, " ");
    const problem = error instanceof TokenizerError ? message : `it is not JSON (${message})`;
    throw new TokenizerError(
      `Cannot use ${source}: ${problem}. Restore the file, or train the tokenizer again.`,
    );
  }
}

function readVocabulary(file: unknown): Vocabulary {
  for (const [path, values] of Object.entries(SUPPORTED)) {
    const value = lookUp(file, path);
    if (values.includes(value)) continue;
    throw new TokenizerError(`${path} must be ${show(values[0])}, not ${show(value)}`);
  }
  const ids = readIds(file);
  const special = readSpecials(file, ids);
  const specialIds = new Set(Object.values(special));
  const tokens = new Array<Uint8Array>(ids.size).fill(new Uint8Array());
  for (const [name, id] of ids) {
    if (specialIds.has(id)) ids.delete(name);
    else tokens[id] = readBytes(name);
  }
  const merges = readList(file, "model.merges").map((merge, i) => readMerge(merge, i, ids));
  return { tokens, merges, special, ignoreMerges: lookUp(file, "model.ignore_merges") === true };
}

function readIds(file: unknown): Map<string, number> {
  const entries = Object.entries(lookUp(file, "model.vocab") ?? {});
  const ids = new Map<string, number>(entries);
  const missing = BYTE_CHARACTERS.findIndex((character) => !ids.has(character));
  if (missing >= 0) throw new TokenizerError(`model.vocab has no token for byte ${missing}`);
  const taken = new Set<number>();
  const limit = ids.size;
  for (const [name, id] of ids) {
    if (!Number.isInteger(id) || id < 0 || id >= limit || taken.has(id)) {
      throw new TokenizerError(
        `model.vocab must use each id from 0 to ${limit - 1} once, but ${show(name)} has ${
          show(id)
        }`,
      );
    }
    taken.add(id);
  }
  return ids;
}

/** Adds to `ids` the special tokens that it lacks, numbered on from its last as `tokenizers` does. */
function readSpecials(file: unknown, ids: Map<string, number>): Vocabulary["special"] {
  const added = new Map<string, number>();
  readList(file, "added_tokens").forEach((entry, index) => {
    const content = lookUp(entry, "content");
    const name = SPECIAL_TOKENS.map(spell).find((spelling) => spelling === content);
    const place = `added_tokens.${index}, ${show(content)},`;
    if (name === undefined || lookUp(entry, "special") !== true) {
      throw new TokenizerError(`${place} must be one of the nine special tokens, marked special`);
    }
    const id = ids.get(name) ?? ids.size;
    if (lookUp(entry, "id") !== id) throw new TokenizerError(`${place} must have the id ${id}`);
    ids.set(name, id);
    added.set(name, id);
  });
  return mapSpecials((token) => {
    const id = added.get(spell(token));
    if (id === undefined) throw new TokenizerError(`added_tokens lacks ${spell(token)}`);
    return id;
  });
}

function readBytes(name: string): Uint8Array {
  const bytes = Array.from(name, (character) => CHARACTER_BYTES.get(character) ?? -1);
  if (bytes.length > 0 && !bytes.includes(-1)) return new Uint8Array(bytes);
  throw new TokenizerError(`model.vocab has ${show(name)}, which is not a byte-level token`);
}

function readMerge(merge: unknown, index: number, ids: Map<string, number>): Merge {
  // Older files write a merge as one string, "left right".
  const names: unknown = typeof merge === "string" ? merge.split(" ") : merge;
  if (Array.isArray(names) && names.length === 2) {
    const [left, right] = [ids.get(names[0]), ids.get(names[1])];
    if (left !== undefined && right !== undefined) {
      const result = ids.get(names[0] + names[1]);
      if (result !== undefined) return [left, right, result];
    }
  }
  throw new TokenizerError(
    `model.merges.${index}, ${show(merge)}, must be two tokens of model.vocab that join to a third`,
  );
}

function readList(file: unknown, path: string): unknown[] {
  const list = lookUp(file, path);
  if (Array.isArray(list)) return list;
  throw new TokenizerError(`${path} must be a list, not ${show(list)}`);
}

/** The value at a dotted path, or null. */
function lookUp(value: unknown, path: string): unknown {
  for (const key of path.split(".")) {
    value = typeof value === "object" && value !== null ? Reflect.get(value, key) : null;
  }
  return value ?? null;
}

function show(value: unknown): string {
  const text = JSON.stringify(value);
  return text.length > 160 ? `${text.slice(0, 160)}…` : text;
}
