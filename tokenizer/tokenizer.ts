/** The tokenizer: training and encoding through WebAssembly, and decoding. */

import { borrowUtf8, concatenate, createEncode, type Encode, encoderTables } from "./encoder.ts";
import { TokenizerError } from "./errors.ts";
import { readTokenizerJson, writeTokenizerJson } from "./hugging_face.ts";
import { encodeInParallel } from "./parallel.ts";
import { pieces } from "./pieces.ts";
import { Trainer } from "./pkg/bpe.js";
import {
  SPECIAL_TOKENS,
  type SpecialToken,
  spell,
  type Vocabulary,
  vocabularyFromPairs,
} from "./vocabulary.ts";

const MIN_VOCAB_SIZE = 256 + SPECIAL_TOKENS.length;
const MAX_VOCAB_SIZE = 2 ** 20;
/** Random text takes some 50 times this in memory, and WebAssembly has 4 GiB. */
const MAX_DISTINCT_MEBIBYTES = 64;

/** By default a decoder drops a leading U+FEFF. */
const KEEP_BOM = { ignoreBOM: true };
const textDecoder = new TextDecoder("utf-8", KEEP_BOM);
const textEncoder = new TextEncoder();

/** A byte-level BPE tokenizer. Get one from `Tokenizer.train` or `Tokenizer.parse`. */
export class Tokenizer {
  /** The number of ids, special tokens included. */
  readonly vocabSize: number;
  /** The id of each special token. */
  readonly special: Readonly<Record<SpecialToken, number>>;
  readonly #vocabulary: Vocabulary;
  readonly #encode: Encode;
  /** What each id decodes to: its bytes, or a special token's spelling. */
  readonly #decoded: Uint8Array[];

  private constructor(vocabulary: Vocabulary) {
    this.vocabSize = vocabulary.tokens.length;
    this.special = Object.freeze(vocabulary.special);
    this.#vocabulary = vocabulary;
    this.#encode = createEncode(encoderTables(vocabulary));
    this.#decoded = [...vocabulary.tokens];
    for (const token of SPECIAL_TOKENS) {
      this.#decoded[this.special[token]] = textEncoder.encode(spell(token));
    }
  }

  /**
   * Learns a vocabulary in one pass over `texts`, whose order does not matter. `vocabSize` counts
   * the nine special tokens, which come last. The result is smaller if the merges run out.
   */
  static async train(
    texts: Iterable<string> | AsyncIterable<string>,
    vocabSize: number,
  ): Promise<Tokenizer> {
    if (!Number.isInteger(vocabSize) || vocabSize < MIN_VOCAB_SIZE || vocabSize > MAX_VOCAB_SIZE) {
      throw new TokenizerError(
        `The vocabulary size must be a whole number from ${MIN_VOCAB_SIZE} (the bytes and the ` +
          `special tokens) to ${MAX_VOCAB_SIZE}, not ${vocabSize}.`,
      );
    }
    // A string is iterable too, but nobody means each character as a text.
    const trainer = await countChunks(typeof texts === "string" ? [texts] : texts);
    try {
      return new Tokenizer(vocabularyFromPairs(trainer.learn(vocabSize - MIN_VOCAB_SIZE)));
    } catch (cause) {
      // A failed allocation in Rust arrives as a bare trap.
      if (!(cause instanceof WebAssembly.RuntimeError)) throw cause;
      throw new TokenizerError(
        "Training the tokenizer ran out of memory. Use a smaller vocabulary or less text.",
        { cause },
      );
    }
  }

  /**
   * Reads a Hugging Face `tokenizer.json`, refusing one whose ids it would not reproduce.
   * `source` names the file in errors.
   */
  static parse(json: string, source: string): Tokenizer {
    return new Tokenizer(readTokenizerJson(json, source));
  }

  /** The text of a Hugging Face `tokenizer.json`. */
  serialize(): string {
    return writeTokenizerJson(this.#vocabulary);
  }

  /** The ids of `text`. Spellings of special tokens are plain text; a lone surrogate is U+FFFD. */
  encode(text: string): Uint32Array {
    return this.#encode(text);
  }

  /** The ids of each text, in order. A long stream is shared among threads: by default, all. */
  encodeAll(
    texts: Iterable<string> | AsyncIterable<string>,
    { threads = navigator.hardwareConcurrency }: { threads?: number } = {},
  ): AsyncIterable<Uint32Array> {
    const tables = encoderTables(this.#vocabulary);
    return encodeInParallel(texts, { encode: this.#encode, tables, threads });
  }

  /** The text of `ids`. Special tokens are spelled out; bytes that are not UTF-8 become U+FFFD. */
  decode(ids: ArrayLike<number>): string {
    return textDecoder.decode(concatenate(Array.from(ids, (id) => this.#bytesOf(id)), Uint8Array));
  }

  /**
   * Decodes an id at a time: `push` returns the characters now complete, and `flush` ends the
   * text. Joined, their results equal `decode` of the same ids.
   */
  decoder(): { push(id: number): string; flush(): string } {
    const stream = new TextDecoder("utf-8", KEEP_BOM);
    return {
      push: (id) => stream.decode(this.#bytesOf(id), { stream: true }),
      flush: () => stream.decode(),
    };
  }

  /** How many bytes of text each id stands for; 0 for special tokens. */
  byteLengths(): Uint32Array {
    return Uint32Array.from(this.#vocabulary.tokens, (bytes) => bytes.length);
  }

  #bytesOf(id: number): Uint8Array {
    const bytes = this.#decoded[id];
    if (bytes !== undefined) return bytes;
    throw new TokenizerError(
      `There is no token ${id}: ids run from 0 to ${this.vocabSize - 1}. ` +
        `Use the tokenizer that the model was trained with.`,
    );
  }
}

async function countChunks(texts: Iterable<string> | AsyncIterable<string>): Promise<Trainer> {
  const trainer = new Trainer();
  try {
    let count = 0;
    for await (const text of texts) {
      count++;
      for (const piece of pieces(text)) {
        if (trainer.add(borrowUtf8(piece)) <= MAX_DISTINCT_MEBIBYTES * 2 ** 20) continue;
        throw new TokenizerError(
          `At text ${count}, the distinct words to train on pass the limit of ` +
            `${MAX_DISTINCT_MEBIBYTES} MiB. Train the tokenizer on a sample of the data.`,
        );
      }
    }
    return trainer;
  } catch (error) {
    trainer.free();
    throw error;
  }
}
