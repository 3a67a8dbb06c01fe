/**
 * The numbers that every contestant works on, and the way that each is checked and timed.
 * python/workload.py is its twin. It imports nothing, so that a peer in Deno can use it too.
 */

/** A prime, so that no two rows of a matrix are alike. */
const PERIOD = 65521;
const NOISE = Float32Array.from({ length: PERIOD }, (_, i) => Math.sin(i * i));
export const MATMUL = { rows: 1024, inner: 512, columns: 1024 } as const;
/** The shortest round: long enough to hide the wait for a GPU's answer. */
const ROUND_SECONDS = 0.5;

/**
 * Weights that follow from their name. A model's true first weights will not do: many are zero, and
 * then any two implementations agree on the loss.
 */
export function weightValues(name: string, shape: readonly number[]): Float32Array {
  const start = [...name].reduce((hash, letter) => (31 * hash + letter.charCodeAt(0)) % PERIOD, 0);
  const [centre, spread] = shape.length === 1 ? [0.5, 0.2] : [0, shape[1] ** -0.5];
  const values = new Float32Array(shape.reduce((a, b) => a * b));
  for (let i = 0; i < Math.min(PERIOD, values.length); i++) {
    values[i] = centre + spread * NOISE[(start + i) % PERIOD];
  }
  for (let done = PERIOD; done < values.length; done *= 2) values.copyWithin(done, 0, done);
  return values;
}

/** `count` tokens of an endless text, from `start` on. */
export function tokenIds(start: number, count: number, vocabSize: number): Int32Array {
  return Int32Array.from({ length: count }, (_, i) => (start + i) ** 2 % PERIOD % vocabSize);
}

export function matmulOperands(): [Float32Array, Float32Array] {
  const { rows, inner, columns } = MATMUL;
  return [weightValues("left", [rows, inner]), weightValues("right", [inner, columns])];
}

/** Throws unless a sample of `product`, with every row and column in it, equals float64's. */
export function checkProduct(product: ArrayLike<number>): void {
  const { rows, inner, columns } = MATMUL;
  const [left, right] = matmulOperands();
  for (let row = 0; row < rows; row++) {
    const column = 37 * row % columns;
    let sum = 0;
    for (let k = 0; k < inner; k++) sum += left[row * inner + k] * right[k * columns + column];
    const actual = product[row * columns + column];
    if (!(Math.abs(actual - sum) <= 1e-6)) {
      throw new Error(`The product at [${row}, ${column}] is ${actual}, not ${sum}.`);
    }
  }
}

/**
 * The seconds that `run` takes: the median of rounds that last about `seconds` in all. Slow work
 * gets up to five times as long, to fit `leastRounds`. `finish` waits for the runs so far.
 */
export async function timeRuns(
  seconds: number,
  run: () => unknown,
  finish?: () => Promise<unknown>,
  { leastRounds = 3 } = {},
): Promise<number> {
  const times: number[] = [];
  let [runs, elapsed] = [1, 0];
  while (times.length === 0 || elapsed < (times.length < leastRounds ? 5 : 1) * seconds) {
    const start = performance.now();
    for (let i = 0; i < runs; i++) await run();
    await finish?.();
    const round = (performance.now() - start) / 1000;
    elapsed += round;
    if (round < Math.min(ROUND_SECONDS, seconds / 4)) runs *= 2;
    else times.push(round / runs);
  }
  return median(times);
}

export function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[(values.length - 1) >> 1];
}
