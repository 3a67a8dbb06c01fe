/** Gather and scatter: moving whole rows of a table by index. */
import type { GatherKernel, ScatterKernel } from "../../kernel.ts";
import { LANES, Simd, type Vector } from "../simd.ts";
import { keyOf, type Machine, type Step, TASK_ELEMENTS } from "../step.ts";
import { add, at, equal, loadIndex, min, Module, mul, rem, within } from "../wat.ts";

export function gatherStep(kernel: GatherKernel): Step {
  const { reads: [table, indices], writes: [rows] } = kernel;
  const [count, width] = rows.shape;
  const stretch = Math.ceil(TASK_ELEMENTS / width);
  const source = (): string =>
    new Module().finish(3, (code, task, [tableStart, indexStart, rowStart]) => {
      const simd = new Simd(code);
      code.for(mul(task, stretch), min(mul(add(task, 1), stretch), count), 1, (i) => {
        const index = code.int(loadIndex(at(indexStart, [i, 1])));
        const [from, to] = [at(tableStart, [index, width]), at(rowStart, [i, width])];
        code.when(
          within(index, table.shape[0]),
          () => writeRow(simd, from, to, width, (source) => simd.load(source)),
          () => writeRow(simd, to, to, width, () => simd.literal(0)),
        );
      });
    });
  const tasks = Math.ceil(count / stretch);
  return { key: keyOf(kernel), source, views: [table, indices, rows], tasks, scratch: 0 };
}

/** Each task owns some of the table's rows, so the sums run in order with no locks. */
export function scatterStep(kernel: ScatterKernel, { threads }: Machine): Step {
  const { reads: [rows, indices], writes: [table] } = kernel;
  const [count, width] = rows.shape;
  const tasks = Math.min(threads, Math.ceil(count * width / TASK_ELEMENTS));
  const source = (): string =>
    new Module().finish(3, (code, task, [rowStart, indexStart, tableStart]) => {
      const simd = new Simd(code);
      const value = (from: string, to: string): Vector =>
        kernel.accumulate ? simd.add(simd.load(from), simd.load(to)) : simd.load(from);
      code.for(0, count, 1, (i) => {
        const index = code.int(loadIndex(at(indexStart, [i, 1])));
        const mine = equal(rem(index, tasks), task);
        code.when(`(i32.and ${mine} ${within(index, table.shape[0])})`, () => {
          writeRow(simd, at(rowStart, [i, width]), at(tableStart, [index, width]), width, value);
        });
      });
    });
  return { key: keyOf(kernel), source, views: [rows, indices, table], tasks, scratch: 0 };
}

function writeRow(
  simd: Simd,
  from: string,
  to: string,
  width: number,
  value: (from: string, to: string) => Vector,
): void {
  const [source, target] = [simd.code.int(from), simd.code.int(to)];
  simd.sweep(width, width % LANES, (count) => {
    simd.store(target, value(source, target), 0, 1, count);
    simd.code.advance(source, LANES);
    simd.code.advance(target, LANES);
  });
}
