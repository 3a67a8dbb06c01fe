/** Matrix multiplication by the system's BLAS: each task hands it one block. */
import type { MatmulKernel, View } from "../../kernel.ts";
import { AS_IS, TRANSPOSED } from "../blas.ts";
import { keyOf, type Machine, type Step } from "../step.ts";
import { at, int, Module } from "../wat.ts";
import { cutIntoBlocks } from "./_blocks.ts";

/** Nothing, if BLAS cannot describe the operands. */
export function blasMatmulStep(kernel: MatmulKernel, { threads }: Machine): Step | undefined {
  const { reads: [a, b], writes: [c] } = kernel;
  const [[, m, k], n] = [a.shape, b.shape[2]];
  const [aForm, bForm] = [formOf(a), formOf(b)];
  if (!aForm || !bForm) return undefined;
  const blocks = cutIntoBlocks(kernel, {
    threads,
    tasksPerThread: 2,
    largest: { rows: kernel.symmetric ? 96 : m, columns: n },
    multiple: { rows: 16, columns: 16 },
  });

  const source = (): string =>
    new Module().finish(3, (code, task, [aStart, bStart, cStart]) => {
      blocks.forTask(code, task, ({ item, top, left, rows, columns }) => {
        const args = [
          ...[aForm.form, bForm.form, rows, columns, k],
          ...[at(aStart, [item, a.strides[0]], [top, a.strides[1]]), aForm.leading],
          ...[at(bStart, [item, b.strides[0]], [left, b.strides[2]]), bForm.leading],
          ...[kernel.accumulate ? 1 : 0, at(cStart, [item, m * n], [top, n], [left, 1]), n],
        ];
        code.emit(`(call $gemm ${args.map(int).join(" ")})`);
      });
    });
  return { key: keyOf(kernel), source, views: [a, b, c], tasks: blocks.tasks, scratch: 0 };
}

/** BLAS refuses rows that overlap. */
function formOf({ shape, strides }: View): { form: number; leading: number } | undefined {
  if (strides[2] === 1 && strides[1] >= shape[2]) return { form: AS_IS, leading: strides[1] };
  if (strides[1] === 1 && strides[2] >= shape[1]) return { form: TRANSPOSED, leading: strides[2] };
  return undefined;
}
