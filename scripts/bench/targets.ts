/** How fast we mean to be beside the peers, and whether we are. */

import { formatTable } from "../cli/mod.ts";
import { type Figure, formatNumber, MEASURES, type Subject, SUBJECTS } from "./figures.ts";
import { DECODING } from "./shapes.ts";

type Bound = "at least" | "at most";
/** A measure, our contestants in order of preference, the peer, and the ratio of ours to theirs. */
type Target = [string, Subject[], Subject, Bound, number];

const CPU: Subject[] = ["blas", "wasm"];
const TARGETS: Target[] = [
  [MEASURES.training("S"), ["wasm"], "eager", "at least", 1],
  [MEASURES.training("S"), ["blas"], "compiled", "at least", 1.3],
  [MEASURES.training("M"), ["blas"], "compiled", "at least", 1.3],
  [MEASURES.memory("M"), CPU, "compiled", "at most", 0.6],
  [MEASURES.start, CPU, "compiled", "at most", 0.1],
  [MEASURES.race, CPU, "compiled", "at most", 0.6],
  // These two are set for llvmpipe.
  [MEASURES.matmul, ["webgpu"], "jax", "at least", 12],
  [MEASURES.training("S"), ["webgpu"], "eager", "at least", 0.1],
  ...DECODING.batches.flatMap((batch): Target[] => [
    [MEASURES.decoding("S", batch), CPU, "transformers", "at least", 3],
    [MEASURES.decoding("M", batch), CPU, "transformers", "at least", 1.5],
  ]),
  [MEASURES.tokenizerTraining, ["tokenizer"], "rustbpe", "at least", 2],
  [MEASURES.encoding, ["tokenizer"], "tiktoken", "at least", 5],
];

export interface Comparison {
  measure: string;
  subject: string;
  peer: string;
  ratio: number | null;
  bound: Bound;
  target: number;
  /** `met`, `missed`, `not measured`, or `void: ` and the reason. */
  verdict: string;
}

export function compare(figures: readonly Figure[]): Comparison[] {
  return TARGETS.map(([measure, subjects, rival, bound, target]) => {
    const find = (who: Subject): Figure | undefined =>
      figures.find((figure) => figure.measure === measure && figure.subject === SUBJECTS[who]);
    const who = subjects.find(find) ?? subjects[0];
    const [ours, theirs] = [find(who), find(rival)];
    const row = { measure, subject: SUBJECTS[who], peer: SUBJECTS[rival], bound, target };
    if (!ours || !theirs) return { ...row, ratio: null, verdict: "not measured" };
    const ratio = ours.value / theirs.value;
    const met = bound === "at least" ? ratio >= target : ratio <= target;
    return { ...row, ratio, verdict: ours.flaw ? `void: ${ours.flaw}` : met ? "met" : "missed" };
  });
}

export function formatComparisons(comparisons: readonly Comparison[]): string {
  return formatTable(
    ["measure", "ours", "peer", "ratio", "target", "verdict"],
    comparisons.map(({ measure, subject, peer, ratio, bound, target, verdict }) => {
      const shown = ratio === null ? "" : formatNumber(ratio);
      return [measure, subject, peer, shown, `${bound} ${target}`, verdict];
    }),
  );
}
