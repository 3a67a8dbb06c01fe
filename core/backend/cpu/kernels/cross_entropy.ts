/** The soft cap, the loss and its gradient, a row at a time, while the row is in the cache. */
import type { CrossEntropyKernel } from "../../kernel.ts";
import { LANES, LOWEST_FLOAT, RESERVED_SCRATCH, Simd, type Vector } from "../simd.ts";
import { keyOf, roundUp, type Step, TASK_ELEMENTS } from "../step.ts";
import { add, at, loadIndex, min, Module, mul, within } from "../wat.ts";

export function crossEntropyStep(kernel: CrossEntropyKernel): Step {
  const { cap } = kernel;
  const views = [...kernel.reads, ...kernel.writes];
  const [rows, width] = kernel.reads[0].shape;
  const padded = roundUp(width, LANES);
  const stretch = Math.ceil(TASK_ELEMENTS / width);

  const source = (): string =>
    new Module().finish(views.length, (code, task, [logits, targets, weights, losses, dLogits]) => {
      const simd = new Simd(code);
      // The capped logits, and `padded` floats after each one its exponential.
      const capped = code.int(at(code.scratch, [RESERVED_SCRATCH, 1]));
      const slope = (z: Vector): Vector | number =>
        cap ? simd.fma(simd.mul(z, z), -1 / cap ** 2, 1) : 1;

      function across(row: string, body: (row: string, kept: string, count: number) => void): void {
        const [cursor, kept] = [code.int(row), code.int(capped)];
        simd.sweep(width, width % LANES, (count) => {
          body(cursor, kept, count);
          code.advance(cursor, LANES);
          code.advance(kept, LANES);
        });
      }

      function counted(i: string, target: string): void {
        const [largest, sum] = [simd.variable(LOWEST_FLOAT), simd.variable(0)];
        across(at(logits, [i, width]), (row, kept, count) => {
          const raw = simd.load(row);
          const soft = cap ? simd.mul(simd.tanh(simd.mul(raw, 1 / cap)), cap) : raw;
          const z = simd.keep(soft, count, LOWEST_FLOAT);
          simd.store(kept, z);
          simd.set(largest, simd.max(z, largest));
        });
        const shift = simd.splat(simd.fold("max", largest));
        across(capped, (_, kept) => {
          const exponential = simd.exp(simd.sub(simd.load(kept), shift));
          simd.store(kept, exponential, padded);
          simd.set(sum, simd.add(sum, exponential));
        });
        const total = simd.splat(simd.fold("sum", sum));
        const chosen = code.int(at(capped, [target, 1]));
        const loss = simd.sub(simd.log(total), simd.sub(simd.load(chosen, 0, 0), shift));
        simd.store(at(losses, [i, 1]), loss, 0, 1, 1);
        if (!dLogits) return;

        // softmax - onehot is (exponential - total onehot) / total.
        simd.store(chosen, simd.sub(simd.load(chosen, padded, 0), total), padded, 1, 1);
        const factor = simd.div(simd.load(at(weights, [i, 1]), 0, 0), total);
        across(at(dLogits, [i, width]), (row, kept, count) => {
          const dCapped = simd.mul(simd.load(kept, padded), factor);
          simd.store(row, simd.mul(dCapped, slope(simd.load(kept))), 0, 1, count);
        });
      }

      function ignored(i: string): void {
        simd.store(at(losses, [i, 1]), 0, 0, 1, 1);
        if (!dLogits) return;
        across(at(dLogits, [i, width]), (row, _, count) => simd.store(row, 0, 0, 1, count));
      }

      code.for(mul(task, stretch), min(mul(add(task, 1), stretch), rows), 1, (i) => {
        const target = code.int(loadIndex(at(targets, [i, 1])));
        code.when(within(target, width), () => counted(i, target), () => ignored(i));
      });
    });

  const tasks = Math.ceil(rows / stretch);
  return { key: keyOf(kernel), source, views, tasks, scratch: 2 * padded };
}
