/** Streams the records of a JSON Lines file, each with its place for error messages. */

import { DataError } from "../error.ts";
import { decodeFile } from "./decode.ts";

export const JSONL_EXTENSIONS = [".jsonl", ".ndjson"];

/** A record is parsed whole, so its size bounds the memory. */
const MAX_LINE_CHARACTERS = 64_000_000;

export interface FileRecord {
  value: unknown;
  /** Such as "notes.jsonl, line 3". */
  place: string;
}

export async function* readJsonl(path: string): AsyncGenerator<FileRecord> {
  let line = 1;
  let unfinished = "";
  for await (const piece of decodeFile(path)) {
    const lines = piece.split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop()!;
    for (const text of lines) yield* parseLine(text, `${path}, line ${line++}`);
    if (unfinished.length > MAX_LINE_CHARACTERS) {
      throw new DataError(
        `${path}, line ${line}: longer than the limit of ${
          MAX_LINE_CHARACTERS / 1e6
        } million characters. Split it into several records.`,
      );
    }
  }
  yield* parseLine(unfinished, `${path}, line ${line}`);
}

function parseLine(line: string, place: string): FileRecord[] {
  // Trimming also removes the byte-order marks that joining files leaves at the starts of lines.
  const text = line.trim();
  if (text === "") return [];
  try {
    return [{ value: JSON.parse(text), place }];
  } catch {
    throw new DataError(
      `${place}: not valid JSON: ${quote(text)}. Each line must hold one whole JSON record; ` +
        "mend or delete this one.",
    );
  }
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Shows a user's value in a message: short, and with no control characters. */
export function quote(value: unknown): string {
  const json = (JSON.stringify(value) ?? "nothing").replace(/\p{Cc}/gu, "?");
  return json.length > 60 ? `${json.slice(0, 60).toWellFormed()}…` : json;
}

/** Says what a record holds, for a message about what it lacks. */
export function describeRecord(value: unknown): string {
  return isObject(value) ? `the keys ${quote(Object.keys(value))}` : quote(value);
}
