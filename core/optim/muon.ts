/**
 * Muon (Jordan et al., 2024): momentum, made orthogonal, for matrices [out, in].
 * It orthogonalises by Polar Express (Amsel et al., 2025), evens out the neurons by NorMuon
 * (Li et al., 2025), and decays cautiously (Chen et al., 2025).
 */
import { matmul } from "../tensor/primitives.ts";
import { stack, type Tensor, where } from "../tensor/tensor.ts";
import { type Rule, type Schedule, type Trainee, valueAt } from "./rule.ts";

export interface MuonOptions {
  learningRate: Schedule;
  /** Default 0.95. */
  momentum?: Schedule;
  /** For NorMuon's average of each neuron's squared update. Default 0.9. */
  beta2?: number;
  /** Default 0. */
  weightDecay?: Schedule;
}

/** Five odd quintics that, one after another, take each singular value in (0, 1] close to 1. */
const POLAR_EXPRESS = [
  [8.156554524902461, -22.48329292557795, 15.878769915207462],
  [4.042929935166739, -2.808917465908714, 0.5000178451051316],
  [3.8916678022926607, -2.772484153217685, 0.5060648178503393],
  [3.285753657755655, -2.3681294933425376, 0.46449024233003106],
  [2.3465413258596377, -1.7097828382687081, 0.42323551169305323],
] as const;

export function muon(options: MuonOptions): Rule {
  const { learningRate, momentum = 0.95, beta2 = 0.9, weightDecay = 0 } = options;
  return (trainees, scalar) => {
    const [rate, beta, decay] = [learningRate, momentum, weightDecay].map(scalar);
    const uptake = scalar((step) => 1 - valueAt(momentum, step));

    // Matrices of one shape go through the matmuls together.
    for (const alike of Map.groupBy(trainees, ({ value }) => `${value.shape}`).values()) {
      if (alike[0].value.shape.length !== 2) {
        throw new RangeError(`Muon trains matrices, not shape [${alike[0].value.shape}].`);
      }
      const directions = orthogonalize(stack(alike.map(({ gradient, state }) => {
        const velocity = state("momentum");
        return gradient.lerp(velocity.assign(velocity.lerp(gradient, uptake)), beta); // Nesterov
      })));

      alike.forEach((trainee, i) => {
        const { value } = trainee;
        const update = evenOut(directions.at(i), trainee, beta2);
        // Cautious: decay only the weights that the update is shrinking anyway.
        const shrinkage = where(update.mul(value).less(0), 0, value.mul(decay));
        const [outputs, inputs] = value.shape;
        const stepSize = rate.mul(Math.sqrt(Math.max(1, outputs / inputs)));
        value.assign(value.sub(update.add(shrinkage).mul(stepSize)));
      });
    }
  };
}

/** Nearly the closest orthogonal matrix to each of `matrices` [count, rows, columns]. */
function orthogonalize(matrices: Tensor): Tensor {
  const tall = matrices.shape[1] > matrices.shape[2];
  let x = matrices.div(matrices.square().sum(1, 2).sqrt().mul(1.01).add(1e-6));
  for (const [a, b, c] of POLAR_EXPRESS) {
    // Of the two Gram matrices, the smaller.
    const [left, right] = tall ? [x.transpose(), x] : [x, x.transpose()];
    const gram = matmul(left, right, { symmetric: true });
    const polynomial = gram.mul(b).add(matmul(gram, gram, { symmetric: true }).mul(c));
    x = x.mul(a).add(tall ? matmul(x, polynomial) : matmul(polynomial, x));
  }
  return x;
}

/** Gives the slices along the longer side like sizes over time, and keeps the whole one's norm. */
function evenOut(update: Tensor, { state }: Trainee, beta2: number): Tensor {
  const power = update.square().mean(update.shape[0] >= update.shape[1] ? 1 : 0);
  const average = state("neuron_power", power.shape);
  const gain = average.assign(average.lerp(power, 1 - beta2)).maximum(1e-10).sqrt().reciprocal();
  const restore = power.sum().div(power.mul(gain.square()).sum().maximum(1e-20)).sqrt();
  return update.mul(gain.mul(restore));
}
