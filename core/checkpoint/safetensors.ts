/**
 * The safetensors format: the header's length in 8 bytes, the header as JSON, and the tensors with
 * no gaps, all little-endian. One tensor at a time is in memory.
 */
import { createHash } from "node:crypto";
import { InputError } from "../errors.ts";
import { type Shape, sizeOf } from "../tensor/layout.ts";
import { isRecord, readExactly, writeAll } from "./_files.ts";

export interface TensorSource {
  readonly shape: Shape;
  read(): Promise<Float32Array>;
}

export interface StoredTensor {
  readonly name: string;
  readonly shape: Shape;
  readonly values: Float32Array;
}

interface Entry {
  name: string;
  shape: Shape;
  start: number;
  end: number;
}

const LENGTH_BYTES = 8;
const FLOAT_BYTES = 4;
/** Room for a hundred thousand tensors. */
const MAX_HEADER_BYTES = 2 ** 24;

/** Writes float32 tensors through to the disk, and returns the file's SHA-256. */
export async function writeSafetensors(
  path: string,
  tensors: ReadonlyMap<string, TensorSource>,
): Promise<string> {
  let offset = 0;
  const entries = [...tensors].map(([name, { shape }]) => {
    const data_offsets = [offset, offset += sizeOf(shape) * FLOAT_BYTES];
    return [name, { dtype: "F32", shape, data_offsets }];
  });
  const json = new TextEncoder().encode(JSON.stringify(Object.fromEntries(entries)));
  // Spaces pad the header, so that readers which map the file find the numbers aligned.
  const header = new Uint8Array(LENGTH_BYTES + Math.ceil(json.length / 8) * 8).fill(0x20);
  new DataView(header.buffer).setBigUint64(0, BigInt(header.length - LENGTH_BYTES), true);
  header.set(json, LENGTH_BYTES);

  using file = Deno.createSync(path);
  const sha = createHash("sha256");
  const append = (bytes: Uint8Array): void => {
    writeAll(file, bytes);
    sha.update(bytes);
  };
  append(header);
  for (const tensor of tensors.values()) append(bytesOf(await tensor.read()));
  file.syncSync();
  return sha.digest("hex");
}

/** Checks the whole header, hands over each tensor in turn, and returns the file's SHA-256. */
export function readSafetensors(path: string, visit: (tensor: StoredTensor) => void): string {
  using file = Deno.openSync(path);
  const sha = createHash("sha256");
  const fill = (bytes: Uint8Array): Uint8Array => {
    sha.update(readExactly(file, bytes, path));
    return bytes;
  };
  const rest = file.statSync().size - LENGTH_BYTES;
  const prefix = fill(new Uint8Array(LENGTH_BYTES));
  const length = Number(new DataView(prefix.buffer).getBigUint64(0, true));
  if (length > Math.min(rest, MAX_HEADER_BYTES)) {
    throw invalid(path, `it claims a header of ${length} bytes`);
  }
  for (const { name, shape } of parseHeader(path, fill(new Uint8Array(length)), rest - length)) {
    const values = new Float32Array(sizeOf(shape));
    fill(bytesOf(values));
    visit({ name, shape, values });
  }
  return sha.digest("hex");
}

/** The tensors in the order of their data, which they must cover exactly. */
function parseHeader(path: string, bytes: Uint8Array, dataBytes: number): Entry[] {
  let header: unknown;
  try {
    header = JSON.parse(new TextDecoder("utf-8", { fatal: true }).decode(bytes));
  } catch {
    throw invalid(path, "its header is not JSON");
  }
  if (!isRecord(header)) throw invalid(path, "its header is not a JSON object");
  const entries = Object.entries(header)
    .filter(([name]) => name !== "__metadata__")
    .map(([name, fields]) => parseEntry(path, name, fields))
    .sort((a, b) => a.start - b.start || a.end - b.end);
  let covered = 0;
  for (const { name, start, end } of entries) {
    if (start !== covered) throw invalid(path, `${quote(name)} overlaps a tensor or leaves a gap`);
    covered = end;
  }
  if (covered !== dataBytes) {
    throw invalid(path, `its header describes ${covered} bytes of data, and it has ${dataBytes}`);
  }
  return entries;
}

function parseEntry(path: string, name: string, fields: unknown): Entry {
  const { dtype, shape, data_offsets: offsets } = isRecord(fields) ? fields : {} as never;
  if (typeof dtype !== "string" || !areCounts(shape) || !areCounts(offsets)) {
    throw invalid(path, `${quote(name)} lacks a valid dtype, shape or data_offsets`);
  }
  if (dtype !== "F32") {
    throw new InputError(`${path}: ${quote(name)} is ${quote(dtype)}. Save it as float32 (F32).`);
  }
  const [start, end] = offsets;
  if (offsets.length !== 2 || end - start !== sizeOf(shape) * FLOAT_BYTES) {
    throw invalid(path, `the data_offsets of ${quote(name)} do not fit its shape`);
  }
  return { name, shape, start, end };
}

function areCounts(value: unknown): value is number[] {
  return Array.isArray(value) && value.every((n) => Number.isSafeInteger(n) && n >= 0);
}

function bytesOf(values: Float32Array): Uint8Array {
  return new Uint8Array(values.buffer, values.byteOffset, values.byteLength);
}

function quote(text: string): string {
  return JSON.stringify(text.slice(0, 80));
}

function invalid(path: string, reason: string): InputError {
  return new InputError(`${path}: is not a valid safetensors file: ${reason}.`);
}
