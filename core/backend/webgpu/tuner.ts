/**
 * Picks a matmul's variant by timing the candidates on the device.
 *
 * A variant can win only if it gives the same bits as the first candidate, which the shape alone
 * decides. They are written to, but a driver is free to compile them otherwise.
 */
import type { Executable } from "../backend.ts";
import type { MatmulKernel, View } from "../kernel.ts";
import type { Device, DeviceBuffer } from "./device.ts";
import { SUBMISSION_WORK, WebGpuExecutable } from "./executable.ts";
import { candidatesFor, lowerMatmul, type MatmulVariant, operandsOf, sizesOf } from "./matmul.ts";
import { Plan, product, type Style } from "./plan.ts";
import type { TuningCache } from "./tuning_cache.ts";

/** A product of fewer operations than this would not repay the time to compile and try variants. */
const MIN_TUNED_FLOPS: Record<Style, number> = { gpu: 1e8, software: 5e8 };
/** A larger product is cut down to this many operations, and floats a matrix, for its trial. */
const MAX_TRIAL_FLOPS: Record<Style, number> = { gpu: 1e10, software: 3e8 };
const MAX_TRIAL_FLOATS = 2 ** 23;
/** A later candidate must take at most this share of the best time, so that noise decides little. */
const CLEAR_WIN = 0.95;
/** A candidate that is this many times slower than the best is not timed again. */
const HOPELESS = 1.5;

interface Sizes {
  batch: number;
  m: number;
  k: number;
  n: number;
}

export class Tuner {
  constructor(
    private readonly device: Device,
    private readonly style: Style,
    private readonly cache: TuningCache,
  ) {}

  async pick(kernel: MatmulKernel): Promise<MatmulVariant> {
    const candidates = candidatesFor(kernel, this.style), sizes = sizesOf(kernel);
    if (candidates.length === 1 || flopsOf(sizes) < MIN_TUNED_FLOPS[this.style]) {
      return candidates[0];
    }
    const order = operandsOf(kernel).map(({ alongK }) => alongK ? "k" : "l").join("");
    const shape = `${sizes.batch}x${sizes.m}x${sizes.k}x${sizes.n} ${order}`;
    const known = candidates.find((name) => name === this.cache.get(shape));
    if (known) return known;

    const trial = this.#trialOf(kernel);
    try {
      const fastest = await this.#race(trial, candidates);
      this.cache.set(shape, fastest);
      return fastest;
    } finally {
      for (const { buffer } of [...trial.reads, ...trial.writes]) {
        (buffer as DeviceBuffer).gpu.destroy();
      }
    }
  }

  /** A product like `kernel` on buffers of its own, since the caller's may hold data. */
  #trialOf(kernel: MatmulKernel): MatmulKernel {
    const sizes = sizesOf(kernel);
    const maxFloats = Math.min(MAX_TRIAL_FLOATS, new Plan(this.style, this.device.limits).maxSpan);
    const fits = ({ batch, m, k, n }: Sizes) =>
      flopsOf(sizes) <= MAX_TRIAL_FLOPS[this.style] &&
      batch * Math.max(m * k, k * n, m * n) <= maxFloats;
    while (!fits(sizes)) {
      const axis = (["m", "n", "k", "batch"] as const).reduce((a, b) =>
        sizes[b] > sizes[a] ? b : a
      );
      sizes[axis] = 4 * Math.ceil(sizes[axis] / 8);
    }
    const { batch, m, k, n } = sizes, [a, b] = operandsOf(kernel);
    const matrix = (rows: number, columns: number, rowMajor: boolean): View => {
      const shape = [batch, rows, columns], buffer = this.device.allocate(product(shape));
      this.device.write(buffer.gpu, noise(buffer.length));
      return {
        buffer,
        offset: 0,
        shape,
        strides: [rows * columns, ...rowMajor ? [columns, 1] : [1, rows]],
      };
    };
    return {
      ...kernel,
      symmetric: false,
      reads: [matrix(m, k, a.alongK), matrix(k, n, !b.alongK)],
      writes: [matrix(m, n, true)],
    };
  }

  async #race(trial: MatmulKernel, candidates: readonly MatmulVariant[]): Promise<MatmulVariant> {
    const { gpu: result, length } = trial.writes[0].buffer as DeviceBuffer;
    let best = { name: candidates[0], time: Infinity }, expected: Int32Array | undefined;
    for (const name of candidates) {
      const plan = new Plan(this.style, this.device.limits);
      plan.startKernel();
      lowerMatmul(trial, plan, name);
      const executable = new WebGpuExecutable(this.device, plan);
      try {
        // This first run is not timed: some drivers compile during it.
        this.device.submit((encoder) => encoder.clearBuffer(result));
        executable.run();
        const bits = new Int32Array(await this.device.read(result, 4 * length));
        if (!(expected ??= bits).every((value, i) => value === bits[i])) continue;
        let time = await this.#time(executable, trial);
        if (time < HOPELESS * best.time) time = Math.min(time, await this.#time(executable, trial));
        if (time < CLEAR_WIN * best.time) best = { name, time };
      } finally {
        executable.release();
      }
    }
    return best.name;
  }

  async #time(executable: Executable, trial: MatmulKernel): Promise<number> {
    if (this.device.gpu.features.has("timestamp-query")) return (await executable.profile())[0];
    // The host learns of the end some milliseconds late, so it times many runs.
    const runs = Math.min(200, Math.ceil(SUBMISSION_WORK[this.style] / flopsOf(sizesOf(trial))));
    const start = performance.now();
    for (let i = 0; i < runs; i++) executable.run();
    await this.device.finish();
    return (performance.now() - start) / runs;
  }
}

function flopsOf({ batch, m, k, n }: Sizes): number {
  return 2 * batch * m * k * n;
}

/** Numbers in [-1, 1) that use all their digits, so that another order of summing would show. */
function noise(length: number): Float32Array {
  const values = new Float32Array(length);
  for (let i = 0, state = 1; i < length; i++) {
    state = Math.imul(state, 1664525) + 1013904223 | 0;
    values[i] = state / 2 ** 31;
  }
  return values;
}
