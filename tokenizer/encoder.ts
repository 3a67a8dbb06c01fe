/** The bridge from text to the WebAssembly encoder, on whichever thread loads it. */

import { pieces } from "./pieces.ts";
import { Encoder } from "./pkg/bpe.js";
import type { Vocabulary } from "./vocabulary.ts";

const textEncoder = new TextEncoder();
const scratch = new Uint8Array(2 ** 18);

export type Encode = (text: string) => Uint32Array;

/** A vocabulary as the encoder needs it: flat, so that it is quick to send to a worker. */
export interface EncoderTables {
  readonly byteIds: Uint32Array;
  readonly merges: Uint32Array;
  /** By id, the tokens that a whole chunk becomes with no merging. */
  readonly wholeChunks: readonly Uint8Array[];
}

export function encoderTables({ tokens, merges, ignoreMerges }: Vocabulary): EncoderTables {
  const byteIds = new Uint32Array(256);
  tokens.forEach((bytes, id) => {
    if (bytes.length === 1) byteIds[bytes[0]] = id;
  });
  const wholeChunks = ignoreMerges ? tokens : [];
  return { byteIds, merges: new Uint32Array(merges.flat()), wholeChunks };
}

export function createEncode({ byteIds, merges, wholeChunks }: EncoderTables): Encode {
  const encoder = new Encoder(byteIds, merges);
  wholeChunks.forEach((bytes, id) => encoder.addWholeChunk(bytes, id));
  return (text) => {
    const encoded: Uint32Array[] = [];
    for (const piece of pieces(text)) encoded.push(encoder.encode(borrowUtf8(piece)));
    return encoded.length === 1 ? encoded[0] : concatenate(encoded, Uint32Array);
  };
}

/** The bytes of `text`, valid until the next call. */
export function borrowUtf8(text: string): Uint8Array {
  const { read, written } = textEncoder.encodeInto(text, scratch);
  return read === text.length ? scratch.subarray(0, written) : textEncoder.encode(text);
}

export function concatenate<T extends Uint8Array | Uint32Array>(
  arrays: T[],
  Kind: new (length: number) => NoInfer<T>,
): T {
  const joined = new Kind(arrays.reduce((length, array) => length + array.length, 0));
  let offset = 0;
  for (const array of arrays) {
    joined.set(array, offset);
    offset += array.length;
  }
  return joined;
}
