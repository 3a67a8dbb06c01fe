/** The schedules of Keras 3, with its keys and formulas. */
import {
  AMOUNT,
  AMOUNTS,
  cycleAt,
  FLAG,
  kind,
  LENGTH,
  line,
  optional,
  or,
  STEPS,
  wave,
} from "./_kind.ts";

const DECAY = { initialLearningRate: AMOUNT, decaySteps: LENGTH };

/** `factor` is given the periods that have passed, and the rate of decay. */
function byPeriods(original: string, factor: (periods: number, rate: number) => number) {
  const keys = { ...DECAY, decayRate: AMOUNT, staircase: or(FLAG, false) };
  return kind(original, keys, ({ initialLearningRate, decaySteps, decayRate, staircase }) => {
    const periods = staircase ? Math.floor : (exact: number): number => exact;
    return (step) => initialLearningRate * factor(periods(step / decaySteps), decayRate);
  });
}

export const exponentialDecay = byPeriods("ExponentialDecay", (n, rate) => rate ** n);
export const inverseTimeDecay = byPeriods("InverseTimeDecay", (n, rate) => 1 / (1 + rate * n));

export const polynomialDecay = kind(
  "PolynomialDecay",
  { ...DECAY, endLearningRate: or(AMOUNT, 1e-4), power: or(AMOUNT, 1), cycle: or(FLAG, false) },
  ({ initialLearningRate, decaySteps, endLearningRate, power, cycle }) => (step) => {
    const length = decaySteps * (cycle ? Math.max(1, Math.ceil(step / decaySteps)) : 1);
    return line(endLearningRate, initialLearningRate, Math.max(0, 1 - step / length) ** power);
  },
);

export const cosineDecay = kind(
  "CosineDecay",
  { ...DECAY, alpha: or(AMOUNT, 0), warmupTarget: optional(AMOUNT), warmupSteps: or(STEPS, 0) },
  ({ initialLearningRate, decaySteps, alpha, warmupTarget, warmupSteps }, refuse) => {
    if (warmupSteps > 0 && warmupTarget === undefined) {
      refuse("warmupSteps", "needs warmup_target, the rate to warm up to");
    }
    const peak = warmupTarget ?? initialLearningRate;
    return (step) =>
      step < warmupSteps
        ? line(initialLearningRate, peak, step / warmupSteps)
        : peak * wave(1, alpha, Math.min(1, (step - warmupSteps) / decaySteps));
  },
);

export const cosineDecayRestarts = kind(
  "CosineDecayRestarts",
  {
    initialLearningRate: AMOUNT,
    firstDecaySteps: LENGTH,
    tMul: or({ ...AMOUNT, min: 1 }, 2),
    mMul: or(AMOUNT, 1),
    alpha: or(AMOUNT, 0),
  },
  ({ initialLearningRate, firstDecaySteps, tMul, mMul, alpha }) => (step) => {
    const [cycle, progress] = cycleAt(step, firstDecaySteps, tMul);
    return initialLearningRate * line(alpha, 1, wave(mMul ** cycle, 0, progress));
  },
);

/** A value holds up to and including its boundary. */
export const piecewiseConstantDecay = kind(
  "PiecewiseConstantDecay",
  { boundaries: AMOUNTS, values: AMOUNTS },
  ({ boundaries, values }, refuse) => {
    if (boundaries.some((boundary, i) => boundary <= boundaries[i - 1])) {
      refuse("boundaries", "must rise from each to the next");
    }
    if (values.length !== boundaries.length + 1) {
      refuse("values", `must be ${boundaries.length + 1} numbers, one more than the boundaries`);
    }
    return (step) => values[boundaries.filter((boundary) => boundary < step).length];
  },
);
