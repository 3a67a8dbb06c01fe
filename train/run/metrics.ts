/** A stage's `metrics.jsonl`: a line for each step, and one for each validation. */
import { join } from "node:path";
import { InputError, storage } from "@dinochat/core";

export interface Metric {
  /** Steps finished. */
  readonly step: number;
  readonly loss?: number;
  /** Before clipping. */
  readonly grad_norm?: number;
  /** The fraction of the peak learning rates. */
  readonly lr_factor?: number;
  readonly tokens_per_second?: number;
  readonly mfu?: number;
  readonly val_bpb?: number;
  /** 1 if dynamic loss scaling threw a batch away on the way to this step. */
  readonly skipped?: number;
  readonly loss_scale?: number;
}

const VERSION = 1;

function pathIn(folder: string): string {
  return join(folder, "metrics.jsonl");
}

function toLine(metric: Metric): string {
  return `${JSON.stringify({ version: VERSION, ...metric })}\n`;
}

export function appendMetric(folder: string, metric: Metric): void {
  Deno.writeTextFileSync(pathIn(folder), toLine(metric), { append: true });
}

/** Forgets the steps that a resumed stage is about to take again. */
export function keepMetrics(folder: string, keep: (metric: Metric) => boolean): void {
  storage.writeText(pathIn(folder), readMetrics(folder).filter(keep).map(toLine).join(""));
}

export function readMetrics(folder: string): Metric[] {
  const path = pathIn(folder);
  const lines = (storage.readText(path) ?? "").split(/\r\n?|\n/);
  return lines.flatMap((line, index) => {
    const record = parse(line);
    // A kill may have torn the last line, which then has no line end.
    if (line.trim() === "" || (!record && index === lines.length - 1)) return [];
    const place = `${path}, line ${index + 1}`;
    const { version, ...metric } = record ?? {};
    if (typeof version === "number" && version > VERSION) {
      throw new InputError(`${place}: has version ${version} of its format. Update dinochat.`);
    }
    if (version !== VERSION || !isMetric(metric)) {
      throw new InputError(`${place}: is not a record of numbers by step. Delete that line.`);
    }
    return [metric];
  });
}

function isMetric(fields: object): fields is Metric {
  return "step" in fields && Object.values(fields).every(Number.isFinite);
}

function parse(line: string): Record<string, unknown> | undefined {
  try {
    return JSON.parse(line);
  } catch {
    return undefined;
  }
}
