/**
 * Matrix multiplication. A task owns one block of the result. It walks along `k`, packing a slab of
 * `b` that fits the second-level cache, and running register tiles over it.
 */
import type { MatmulKernel } from "../../kernel.ts";
import { LANES, RESERVED_SCRATCH, Simd } from "../simd.ts";
import { keyOf, type Machine, roundUp, type Step } from "../step.ts";
import { access, at, type Callable, less, min, Module, range, sub } from "../wat.ts";
import { cutIntoBlocks } from "./_blocks.ts";
import { blasMatmulStep } from "./blas_matmul.ts";
import { thinMatmulStep } from "./thin_matmul.ts";
import { defineProduct, defineTranspose, TILE_ROWS } from "./tiles.ts";

const MAX_DEPTH = 256;
const MAX_COLUMNS = 256;

export function matmulSteps(kernel: MatmulKernel, machine: Machine): Step[] {
  const thin = thinMatmulStep(kernel, machine);
  if (thin) return [thin];
  const product = (machine.blas && blasMatmulStep(kernel, machine)) || blockedStep(kernel, machine);
  return kernel.symmetric ? [product, mirrorStep(kernel)] : [product];
}

function blockedStep(kernel: MatmulKernel, machine: Machine): Step {
  const { reads: [a, b], writes: [c] } = kernel;
  const [[, m, k], n] = [a.shape, b.shape[2]];
  const columns = machine.tileColumns;
  const depth = Math.ceil(k / Math.ceil(k / MAX_DEPTH));
  // Rows of `a` are read where they lie. Its columns, a page apart, would evict each other.
  const packsA = a.strides[2] !== 1;
  const blocks = cutIntoBlocks(kernel, {
    threads: machine.threads,
    tasksPerThread: 4,
    largest: { rows: kernel.symmetric ? 48 : packsA ? 256 : 1024, columns: MAX_COLUMNS },
    multiple: { rows: TILE_ROWS, columns },
  });
  const packedB = blocks.columns * depth;
  const packedA = packsA ? blocks.rows / TILE_ROWS * LANES * depth : 0;

  function source(): string {
    const module = new Module();
    const product = (accumulate: boolean): Callable =>
      defineProduct(module, {
        columns,
        heights: [TILE_ROWS, m % TILE_ROWS].filter((rows) => rows > 0),
        lastColumns: n % columns,
        a: packsA ? { row: 1, step: LANES, tile: LANES * depth } : { row: a.strides[1], step: 1 },
        b: { step: columns, panel: columns * depth },
        cRow: n,
        accumulate,
      });
    const first = product(kernel.accumulate);
    const later = kernel.accumulate || depth === k ? first : product(true);
    const packA = packsA ? defineCopy(module, a.strides[2], TILE_ROWS, depth) : undefined;
    const packB = b.strides[2] === 1
      ? defineCopy(module, b.strides[1], columns, depth)
      : defineTransposedCopy(module, b.strides[2], columns, depth);

    return module.finish(3, (code, task, [aStart, bStart, cStart]) => {
      const bSlab = code.int(at(code.scratch, [RESERVED_SCRATCH, 1]));
      const aSlab = code.int(at(bSlab, [packedB, 1]));
      blocks.forTask(code, task, ({ item, top, left, rows, columns }) => {
        const out = code.int(at(cStart, [item, m * n], [top, n], [left, 1]));
        code.for(0, k, depth, (start) => {
          const steps = code.int(min(depth, sub(k, start)));
          const [as, bs] = [a.strides, b.strides];
          const aBlock = at(aStart, [item, as[0]], [top, as[1]], [start, as[2]]);
          const bBlock = at(bStart, [item, bs[0]], [start, bs[1]], [left, bs[2]]);
          packA?.(code, aBlock, aSlab, rows, steps);
          packB(code, bBlock, bSlab, columns, steps);
          const args = [packsA ? aSlab : aBlock, bSlab, out, rows, columns, steps];
          code.when(less(0, start), () => later(code, ...args), () => first(code, ...args));
        });
      });
    });
  }

  return {
    key: keyOf(kernel),
    source,
    views: [a, b, c],
    tasks: blocks.tasks,
    scratch: packedA + packedB,
  };
}

/** Defines `(from, to, length, steps)`: rows `from[step]` go into panels `to[panel][step][width]`. */
function defineCopy(module: Module, fromStep: number, width: number, depth: number): Callable {
  const padded = roundUp(width, LANES);
  return module.define((code, from, to, length, steps) => {
    const simd = new Simd(code);
    code.for(0, steps, 1, () => {
      const [source, target] = [code.int(from), code.int(to)];
      code.for(0, length, width, () => {
        for (const v of range(padded / LANES)) {
          simd.store(target, simd.load(source, v * LANES), v * LANES);
        }
        code.advance(source, width);
        code.advance(target, padded * depth);
      });
      code.advance(from, fromStep);
      code.advance(to, padded);
    });
  });
}

/** As `defineCopy`, from a matrix that lies the other way. */
function defineTransposedCopy(module: Module, row: number, width: number, depth: number): Callable {
  const transpose = defineTranspose(module, row, width);
  return module.define((code, from, to, length, steps) => {
    code.for(0, length, width, (i) => {
      transpose(code, at(from, [i, row]), at(to, [i, depth]), min(width, sub(length, i)), steps);
    });
  });
}

/** Copies the upper triangle to the lower, a band of rows at a time. */
function mirrorStep({ writes: [c] }: MatmulKernel): Step {
  const [batch, n] = c.shape;
  const band = 16;
  function source(): string {
    const module = new Module();
    const transpose = defineTranspose(module, n, n);
    return module.finish(1, (code, item, [start]) => {
      code.for(0, n, band, (top) => {
        const rows = code.int(min(band, sub(n, top)));
        const corner = code.int(at(start, [item, n * n], [top, n + 1]));
        transpose(code, at(corner, [rows, 1]), at(corner, [rows, n]), rows, sub(sub(n, top), rows));
        code.for(1, rows, 1, (i) =>
          code.for(0, i, 1, (j) => {
            const above = access("f32.load", at(corner, [j, n], [i, 1]), 0);
            code.emit(access("f32.store", at(corner, [i, n], [j, 1]), 0, above));
          }));
      });
    });
  }
  return { key: keyOf("mirror", n), source, views: [c], tasks: batch, scratch: 0 };
}
