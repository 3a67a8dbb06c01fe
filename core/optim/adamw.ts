/** AdamW (Loshchilov and Hutter, 2017), with epsilon where PyTorch has it. */
import { type Rule, type Schedule, valueAt } from "./rule.ts";

export interface AdamWOptions {
  learningRate: Schedule;
  /** Default 0.9. */
  beta1?: number;
  /** Default 0.999. */
  beta2?: number;
  /** Default 1e-8. */
  epsilon?: number;
  /** Default 0. */
  weightDecay?: Schedule;
}

export function adamW(options: AdamWOptions): Rule {
  const { learningRate, beta1 = 0.9, beta2 = 0.999, epsilon = 1e-8, weightDecay = 0 } = options;
  return (trainees, scalar) => {
    // The averages start at zero; dividing by 1 - beta^t undoes that bias.
    const stepSize = scalar((t) => valueAt(learningRate, t) / (1 - beta1 ** (t + 1)));
    const unbias = scalar((t) => 1 / (1 - beta2 ** (t + 1)));
    const kept = scalar((t) => 1 - valueAt(learningRate, t) * valueAt(weightDecay, t));

    for (const { value, gradient, state } of trainees) {
      const [first, second] = [state("first_moment"), state("second_moment")];
      const mean = first.assign(first.lerp(gradient, 1 - beta1));
      const meanSquare = second.assign(second.lerp(gradient.square(), 1 - beta2));
      const direction = mean.div(meanSquare.mul(unbias).sqrt().add(epsilon));
      value.assign(value.mul(kept).sub(direction.mul(stepSize)));
    }
  };
}
