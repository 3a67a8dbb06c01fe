/** What a measurement yields, and the names by which the targets find it. */

import { formatTable } from "../cli/mod.ts";
import { GOAL, type ShapeName } from "./shapes.ts";
import { MATMUL } from "./workload.ts";

export interface Figure {
  measure: string;
  /** Who was measured. */
  subject: string;
  value: number;
  unit: "tokens/s" | "GFLOP/s" | "MB/s" | "MB" | "s";
  gflops?: number;
  remark?: string;
  /** Why the figure does not count towards its target. */
  flaw?: string;
}

export const SUBJECTS = {
  blas: "CPU, system BLAS",
  wasm: "CPU, pure WASM",
  plain: "CPU, pure WASM, plain V8",
  webgpu: "WebGPU",
  tokenizer: "dinochat",
  eager: "PyTorch, eager",
  compiled: "torch.compile",
  transformers: "transformers",
  jax: "jax-js",
  rustbpe: "rustbpe, 2 threads",
  tiktoken: "tiktoken, 2 threads",
  tokenizers: "tokenizers, 2 threads",
} as const;
export type Subject = keyof typeof SUBJECTS;

export const MEASURES = {
  training: (shape: ShapeName): string => `training, ${shape}`,
  memory: (shape: ShapeName): string => `peak memory, ${shape}`,
  decoding: (shape: ShapeName, batch: number): string => `decoding, ${shape}, batch ${batch}`,
  start: "start to first step, S",
  race: `time to ${GOAL.bpb} bpb`,
  matmul: `matmul ${MATMUL.rows} x ${MATMUL.inner} x ${MATMUL.columns}`,
  tokenizerTraining: "tokenizer training",
  encoding: "tokenizer encoding",
};

/** Three significant digits, or all the whole ones. */
export function formatNumber(value: number): string {
  return value >= 99.95 ? Math.round(value).toLocaleString("en-US") : value.toPrecision(3);
}

/** Figures of one measure stand together. */
export function formatFigures(figures: readonly Figure[]): string {
  const ordered = [...Map.groupBy(figures, ({ measure }) => measure).values()].flat();
  return formatTable(
    ["measure", "who", "result", "unit", "GFLOP/s", "remark"],
    ordered.map(({ measure, subject, value, unit, gflops, remark, flaw }) => [
      measure,
      subject,
      formatNumber(value),
      unit,
      gflops === undefined ? "" : formatNumber(gflops),
      [remark, flaw].filter(Boolean).join("; "),
    ]),
  );
}
