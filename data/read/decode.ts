/** The one place where a file's bytes become text: encodings, byte-order marks and line ends. */

import { DataError } from "../error.ts";
import { unreadable } from "./files.ts";

const CHUNK_BYTES = 1 << 16;

export function normalizeLineEnds(text: string): string {
  return text.replace(/\r\n?/g, "\n");
}

/** Streams a UTF-8 or UTF-16 file as pieces of text, with "\n" line ends and no byte-order mark. */
export async function* decodeFile(path: string): AsyncGenerator<string> {
  let line = 1;
  let afterReturn = false;
  try {
    for await (const piece of decodeChunks(path)) {
      if (piece === "") continue;
      // A CRLF may straddle two pieces; its CR has already become the line end.
      const text = normalizeLineEnds(afterReturn && piece[0] === "\n" ? piece.slice(1) : piece);
      afterReturn = piece.endsWith("\r");
      const zero = text.indexOf("\0");
      line += countLineEnds(zero < 0 ? text : text.slice(0, zero));
      if (zero >= 0) {
        throw new DataError(
          `${path}, line ${line}: has a zero byte, so it is binary, UTF-32, or UTF-16 without a ` +
            "byte-order mark. Save it as UTF-8 text, or leave it out.",
        );
      }
      yield text;
    }
  } catch (error) {
    if (!(error instanceof InvalidBytes)) throw error;
    throw new DataError(
      `${path}, line ${line}: not valid ${error.message}, so it is binary, damaged or in an older ` +
        "encoding such as Windows-1252. Save it as UTF-8 text, or leave it out.",
    );
  }
}

/** Its message is the name of the encoding. */
class InvalidBytes extends Error {}

/** Yields all the text before the first invalid byte, so that the caller knows that byte's line. */
async function* decodeChunks(path: string): AsyncGenerator<string> {
  let decoder: TextDecoder | undefined;
  // Runs one chunk behind `decoder`, to go through a bad chunk again from the same state.
  let follower: TextDecoder | undefined;
  for await (const bytes of readChunks(path)) {
    decoder ??= new TextDecoder(encodingOf(bytes), { fatal: true });
    follower ??= new TextDecoder(decoder.encoding, { fatal: true });
    const text = tryDecode(decoder, bytes);
    if (text === undefined) {
      for (const byte of bytes) {
        const valid = tryDecode(follower, Uint8Array.of(byte));
        if (valid === undefined) break;
        yield valid;
      }
      throw new InvalidBytes(decoder.encoding.toUpperCase());
    }
    tryDecode(follower, bytes);
    yield text;
  }
  if (decoder && tryDecode(decoder) === undefined) {
    throw new InvalidBytes(decoder.encoding.toUpperCase());
  }
}

/** Returns undefined for invalid bytes. Without `bytes`, ends the stream. */
function tryDecode(decoder: TextDecoder, bytes?: Uint8Array): string | undefined {
  try {
    return decoder.decode(bytes, { stream: bytes !== undefined });
  } catch {
    return undefined;
  }
}

function encodingOf([first, second]: Uint8Array): string {
  if (first === 0xff && second === 0xfe) return "utf-16le";
  if (first === 0xfe && second === 0xff) return "utf-16be";
  return "utf-8";
}

/** Each chunk is valid until the next one is asked for. */
async function* readChunks(path: string): AsyncGenerator<Uint8Array> {
  try {
    using file = await Deno.open(path);
    const buffer = new Uint8Array(CHUNK_BYTES);
    for (let size; (size = await file.read(buffer)) !== null;) yield buffer.subarray(0, size);
  } catch (error) {
    throw unreadable(path, error);
  }
}

function countLineEnds(text: string): number {
  let count = 0;
  for (let at = text.indexOf("\n"); at >= 0; at = text.indexOf("\n", at + 1)) count++;
  return count;
}
