/** An append-only array of tokens that moves to a temporary file when it outgrows its memory. */

import { tmpdir } from "node:os";
import { DataError } from "../error.ts";

const MEMORY_BYTES = 1 << 23;

export class TokenStore {
  /** How many tokens it holds. */
  length = 0;
  /** FNV-1a of the tokens. */
  checksum = 0x811c9dc5;

  readonly #Tokens: Uint16ArrayConstructor | Uint32ArrayConstructor;
  /** The newest tokens. Its pages cost no memory until they are written. */
  readonly #tail: Uint16Array | Uint32Array;
  /** The `#spilled` tokens before the tail. */
  #file?: Deno.FsFile;
  #spilled = 0;

  /** Every value must be below `valueLimit`. */
  constructor(valueLimit: number, memoryBytes: number = MEMORY_BYTES) {
    this.#Tokens = valueLimit <= 1 << 16 ? Uint16Array : Uint32Array;
    this.#tail = new this.#Tokens(memoryBytes / this.#Tokens.BYTES_PER_ELEMENT);
  }

  append(tokens: ArrayLike<number>): void {
    for (let i = 0; i < tokens.length; i++) {
      if (this.length - this.#spilled === this.#tail.length) this.#spill();
      this.#tail[this.length++ - this.#spilled] = tokens[i];
      this.checksum = Math.imul(this.checksum ^ tokens[i], 0x01000193) >>> 0;
    }
  }

  /** A copy of the tokens from `start` up to `end`, or up to the last one. */
  slice(start: number, end: number): Uint16Array | Uint32Array {
    const tokens = new this.#Tokens(Math.min(end, this.length) - start);
    const inFile = Math.min(Math.max(this.#spilled - start, 0), tokens.length);
    if (inFile > 0) {
      const width = tokens.BYTES_PER_ELEMENT;
      this.#file!.seekSync(start * width, Deno.SeekMode.Start);
      for (let rest = new Uint8Array(tokens.buffer, 0, inFile * width); rest.length > 0;) {
        const size = this.#file!.readSync(rest);
        if (size === null) throw new Error("The temporary token file ends too early");
        rest = rest.subarray(size);
      }
    }
    const from = Math.max(start - this.#spilled, 0);
    tokens.set(this.#tail.subarray(from, from + tokens.length - inFile), inFile);
    return tokens;
  }

  #spill(): void {
    try {
      this.#file ??= openNamelessFile();
      this.#file.seekSync(0, Deno.SeekMode.End);
      for (let rest = new Uint8Array(this.#tail.buffer); rest.length > 0;) {
        rest = rest.subarray(this.#file.writeSync(rest));
      }
    } catch (cause) {
      throw new DataError(
        `${tmpdir()}: cannot store the tokens here (${(cause as Error).message}). Free some ` +
          "space, or set TMPDIR (on Windows, TMP) to a folder on a larger disk.",
        { cause },
      );
    }
    this.#spilled = this.length;
  }
}

/** The system reclaims an open file with no name however the process ends. */
function openNamelessFile(): Deno.FsFile {
  const path = Deno.makeTempFileSync({ prefix: "dinochat-tokens-" });
  const file = Deno.openSync(path, { read: true, write: true });
  Deno.removeSync(path);
  return file;
}
