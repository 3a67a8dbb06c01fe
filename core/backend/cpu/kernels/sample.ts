/** Sampling, in plain JavaScript: it branches on data, and is small beside the head before it. */
import type { SampleKernel } from "../../kernel.ts";
import type { Step } from "../step.ts";

export function sampleStep({ reads, writes }: SampleKernel): Step {
  const [rows, width] = reads[0].shape;
  const sampler = new Sampler(width);
  return {
    views: [...reads, ...writes],
    run([logits, settings, tokens]): void {
      for (let i = 0; i < rows; i++) {
        const row = logits.subarray(i * width, (i + 1) * width);
        tokens[i] = sampler.draw(row, settings.subarray(4 * i, 4 * i + 4));
      }
    },
  };
}

class Sampler {
  readonly #ids: Int32Array;
  readonly #masses: Float64Array;
  readonly #undecided: Int32Array;

  constructor(width: number) {
    this.#ids = new Int32Array(width);
    this.#masses = new Float64Array(width);
    this.#undecided = new Int32Array(width);
  }

  draw(logits: Float32Array, [temperature, topK, topP, uniform]: Float32Array): number {
    let best = 0;
    for (let id = 1; id < logits.length; id++) if (logits[id] > logits[best]) best = id;
    if (temperature === 0) return best;

    const masses = this.#masses;
    let kept: Int32Array = this.#ids;
    for (let id = 0; id < kept.length; id++) kept[id] = id;
    if (topK > 0 && topK < kept.length) {
      masses.fill(1);
      kept = this.#heaviest(logits, kept, topK);
    }
    for (const id of kept) masses[id] = Math.exp((logits[id] - logits[best]) / temperature);
    if (topP < 1) kept = this.#heaviest(logits, kept, topP * this.#total(kept));

    let left = uniform * this.#total(kept);
    for (const id of kept) if ((left -= masses[id]) < 0) return id;
    return best;
  }

  #total(ids: Int32Array): number {
    let total = 0;
    for (const id of ids) total += this.#masses[id];
    return total;
  }

  /** Filters `ids`, in place, to the fewest largest logits whose mass reaches `wanted`. */
  #heaviest(logits: Float32Array, ids: Int32Array, wanted: number): Int32Array {
    // Quickselect by mass. The cut is the lowest logit that is kept.
    let cut = -Infinity;
    this.#undecided.set(ids);
    for (let open: Int32Array = this.#undecided.subarray(0, ids.length); open.length > 0;) {
      const pivot = logits[open[open.length >> 1]];
      let mass = 0;
      for (const id of open) if (logits[id] >= pivot) mass += this.#masses[id];
      if (mass >= wanted) {
        cut = pivot;
        open = keep(open, (id) => logits[id] > pivot);
      } else {
        wanted -= mass;
        open = keep(open, (id) => logits[id] < pivot);
      }
    }
    return keep(ids, (id) => logits[id] >= cut);
  }
}

function keep(ids: Int32Array, wanted: (id: number) => boolean): Int32Array {
  let count = 0;
  for (let i = 0; i < ids.length; i++) if (wanted(ids[i])) ids[count++] = ids[i];
  return ids.subarray(0, count);
}
