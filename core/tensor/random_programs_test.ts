/**
 * Random programs, through fusion, planning and autograd, against an eager float64 evaluation that
 * carries a directional derivative along with each number.
 */
import { addressOf, indicesOf } from "../backend/testing/reference.ts";
import { Random } from "../random.ts";
import { backward } from "./autograd.ts";
import type { Variable } from "./device.ts";
import { contiguousView, type Shape, sizeOf } from "./layout.ts";
import { linear, matmul } from "./primitives.ts";
import { concat, type Tensor, where } from "./tensor.ts";
import { assertClose, forEachDevice } from "./testing.ts";

type Dual = [value: number, slope: number];
/** A tensor, and what it should hold. */
interface Pair {
  tensor: Tensor;
  duals: Dual[];
}

const plus = ([a, da]: Dual, [b, db]: Dual): Dual => [a + b, da + db];
const times = ([a, da]: Dual, [b, db]: Dual): Dual => [a * b, da * b + a * db];
const larger = (a: Dual, b: Dual): Dual => a[0] < b[0] ? b : a;
const upTo = (n: number) => [...Array(n).keys()];

const UNARY: [(x: Tensor) => Tensor, (x: number) => number][] = [
  [(x) => x.tanh(), Math.tanh],
  [(x) => x.sigmoid(), (x) => 1 / (1 + Math.exp(-x))],
  [(x) => x.neg().mul(0.5), (x) => -x / 2],
  [(x) => x.square().add(1).log(), (x) => Math.log(x * x + 1)],
  [(x) => x.abs().add(1).sqrt().reciprocal(), (x) => (Math.abs(x) + 1) ** -0.5],
  [(x) => x.minimum(0.3).exp(), (x) => Math.exp(Math.min(x, 0.3))],
  [(x) => where(x.greater(0.1), x, x.div(3)), (x) => x > 0.1 ? x : x / 3],
];

function element({ tensor: { shape }, duals }: Pair, index: readonly number[]): Dual {
  const own = index.map((i, axis) => shape[axis] === 1 ? 0 : i);
  return duals[addressOf(contiguousView({ length: 0 }, shape), own)];
}

function define(tensor: Tensor, at: (index: number[]) => Dual): Pair {
  return { tensor, duals: [...indicesOf(tensor.shape)].map((index) => at([...index])) };
}

/** One more matrix made from those so far, or nothing if the shapes drawn do not fit. */
function extend(pairs: Pair[], pick: (n: number) => number): Pair | undefined {
  const x = pairs[Math.max(pick(pairs.length), pick(pairs.length))];
  const { tensor: t } = x;
  const partner = (fits: (shape: Shape) => boolean) => {
    const fitting = pairs.filter(({ tensor }) => fits(tensor.shape));
    return fitting[pick(fitting.length)] as Pair | undefined;
  };
  const like = partner((s) => s.every((n, i) => n === 1 || n === t.shape[i]))!;
  const axis = pick(2);
  const length = t.shape[axis];
  const dot = (y: Pair, at: (k: number) => number[], row: number) =>
    upTo(t.shape[1]).map((k) => times(element(x, [row, k]), element(y, at(k)))).reduce(plus);

  return [
    () => {
      const [op, f] = UNARY[pick(UNARY.length)];
      const duals = x.duals.map(([v, d]): Dual => [f(v), d * (f(v + 1e-7) - f(v - 1e-7)) / 2e-7]);
      return { tensor: op(t), duals };
    },
    () => define(t.add(like.tensor), (i) => plus(element(x, i), element(like, i))),
    () => define(like.tensor.add(t), (i) => plus(element(x, i), element(like, i))),
    () => define(t.mul(like.tensor), (i) => times(element(x, i), element(like, i))),
    () => define(t.transpose(), ([i, j]) => element(x, [j, i])),
    () => define(t.flip(axis), (i) => element(x, i.with(axis, length - 1 - i[axis]))),
    () =>
      define(t.sum(axis), (i) => upTo(length).map((k) => element(x, i.with(axis, k))).reduce(plus)),
    () =>
      define(
        t.max(axis),
        (i) => upTo(length).map((k) => element(x, i.with(axis, k))).reduce(larger),
      ),
    () => {
      const divisors = upTo(t.size + 1).filter((n) => t.size % n === 0);
      return { tensor: t.reshape(divisors[pick(divisors.length)], -1), duals: x.duals };
    },
    () => {
      const start = pick(length);
      const slice = t.slice(axis, start, start + 1 + pick(length - start));
      return define(slice, (i) => element(x, i.with(axis, i[axis] + start)));
    },
    () => {
      const y = partner((s) => s[1 - axis] === t.shape[1 - axis])!;
      return define(
        concat([t, y.tensor], axis),
        (i) => i[axis] < length ? element(x, i) : element(y, i.with(axis, i[axis] - length)),
      );
    },
    () => {
      const y = partner((s) => s[0] === t.shape[1]);
      return y && define(matmul(t, y.tensor), ([i, j]) => dot(y, (k) => [k, j], i));
    },
    () => {
      const y = partner((s) => s[1] === t.shape[1])!;
      return define(linear(t, y.tensor), ([i, j]) => dot(y, (k) => [j, k], i));
    },
  ][pick(13)]();
}

forEachDevice("random programs give the right values, updates and gradients", async (device) => {
  for (const seed of upTo(device.name === "cpu" ? 150 : 20)) {
    const random = new Random(seed);
    const pick = (n: number) => Math.floor(random.uniform() * n);
    const inputs = [[6, 6], [6, 6], [6, 10], [1, 6], [6, 1]].map((shape) => {
      const duals = upTo(sizeOf(shape)).map((): Dual => [
        Math.fround(random.normal() / 2),
        random.normal(),
      ]);
      return { tensor: device.variable(shape, duals.map(([value]) => value)), duals };
    });
    const pairs: Pair[] = [...inputs];
    const expected = new Map<Variable, Pair>(inputs.map((input) => [input.tensor, input]));
    let loss!: Dual;

    const program = await device.compile<string>(() => {
      while (pairs.length < 30) {
        const next = extend(pairs, pick);
        const tame = next?.duals.every(([value]) => Math.abs(value) < 8);
        if (next && tame && next.tensor.size <= 200) pairs.push(next);
      }
      // Overwriting the inputs tests that no kernel reads a new value where it should the old.
      for (const { tensor } of inputs) {
        const fitting = pairs.filter((pair) => `${pair.tensor.shape}` === `${tensor.shape}`);
        expected.set(tensor, fitting[pick(fitting.length)]);
        tensor.assign(expected.get(tensor)!.tensor);
      }
      const ends = pairs.slice(-4);
      loss = ends.flatMap(({ duals }) => duals).reduce(plus);
      const total = ends.map(({ tensor }) => tensor.sum()).reduce((a, b) => a.add(b));
      const outputs: Record<string, Tensor> = { total, last: ends[3].tensor };
      const sources = inputs.map(({ tensor }) => tensor);
      backward(total, sources, (source, gradient) => outputs[sources.indexOf(source)] = gradient);
      return outputs;
    });
    program.run();

    const { outputs } = program;
    const [total, last, ...gradients] = await Promise.all(
      ["total", "last", ...inputs.keys()].map((name) => outputs[name].read()),
    );
    const values = ({ duals }: Pair) => duals.map(([value]) => value);
    const slope = inputs.flatMap(({ duals }, i) => duals.map(([, d], j) => d * gradients[i][j]));
    assertClose(last, values(pairs.at(-1)!), 2e-5, `seed ${seed}: last`);
    assertClose(total, [loss[0]], 2e-4, `seed ${seed}: total`);
    assertClose([slope.reduce((a, b) => a + b)], [loss[1]], 1e-3, `seed ${seed}: slope`);
    await Promise.all(
      [...expected].map(async ([variable, pair]) =>
        assertClose(await variable.read(), values(pair), 2e-5, `seed ${seed}: variable`)
      ),
    );
    program.release();
  }
});
