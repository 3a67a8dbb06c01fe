/** How each weight is trained: which rule it gets, at what rate, and how that changes over a run. */
import { type Gpt, type Group, optimizers, type Role } from "@dinochat/core";

export interface Recipe {
  /** For the blocks' matrices. Everything else always gets AdamW. */
  readonly optimizer: "muon" | "adamw";
  readonly steps: number;
  /** Peak learning rates. */
  readonly matrixLr: number;
  readonly embeddingLr: number;
  readonly unembeddingLr: number;
  readonly scalarLr: number;
  /** For the blocks' matrices. It falls to zero along a cosine. */
  readonly weightDecay: number;
  readonly warmupSteps: number;
  /** The last part of the run, over which the rates fall to `finalLrFrac` of their peaks. */
  readonly warmdownRatio: number;
  readonly finalLrFrac: number;
  /** The gradients' largest norm; 0 for no clipping. */
  readonly gradClip: number;
}

const MOMENTUM = { first: 0.85, last: 0.95, steps: 300 } as const;

/** The fraction of the peak learning rates at a step, counted from 0. */
export function rateFactor(recipe: Recipe, step: number): number {
  const { steps, warmupSteps, warmdownRatio, finalLrFrac } = recipe;
  const warmdownSteps = Math.round(warmdownRatio * steps);
  const rising = step < warmupSteps ? (step + 1) / warmupSteps : 1;
  const left = steps - step < warmdownSteps ? (steps - step) / warmdownSteps : 1;
  return Math.min(rising, finalLrFrac + (1 - finalLrFrac) * left);
}

export function parameterGroups(model: Gpt, recipe: Recipe): Group[] {
  const { matrixLr, embeddingLr, unembeddingLr, scalarLr } = recipe;
  const rate = (peak: number) => (step: number): number => peak * rateFactor(recipe, step);
  const adam = (peak: number, beta1: number, beta2: number, weightDecay: number): Group["rule"] =>
    optimizers.adamW({
      learningRate: rate(peak),
      beta1,
      beta2,
      weightDecay,
      epsilon: 1e-10,
      convention: "torch",
    });
  const withRole = (role: Role): Group["parameters"] =>
    model.parameters.filter((parameter) => parameter.role === role);
  const named = (...names: string[]): Group["parameters"] =>
    model.parameters.filter(({ name }) => names.includes(name));

  const matrices = {
    learningRate: rate(matrixLr),
    weightDecay: (step: number): number =>
      recipe.weightDecay * (1 + Math.cos(Math.PI * step / recipe.steps)) / 2,
  };
  const momentum = (step: number): number =>
    MOMENTUM.first + (MOMENTUM.last - MOMENTUM.first) * Math.min(1, step / MOMENTUM.steps);
  const matrixRule = recipe.optimizer === "muon"
    ? optimizers.muon({
      ...matrices,
      momentum,
      orthogonalizer: "polar_express",
      normuonBeta: 0.9,
      normuonNeurons: "longer_side",
      scaling: "jordan",
      cautious: true,
    })
    : optimizers.adamW({ ...matrices, beta2: 0.95, epsilon: 1e-8, convention: "torch" });

  // The betas, decays and ratios between the rates are nanochat's.
  return [
    { parameters: withRole("matrix"), rule: matrixRule },
    { parameters: withRole("head"), rule: adam(unembeddingLr, 0.8, 0.96, 0.01) },
    { parameters: withRole("embedding"), rule: adam(embeddingLr, 0.8, 0.995, 0.001) },
    { parameters: withRole("valueEmbedding"), rule: adam(embeddingLr / 2, 0.8, 0.995, 0.01) },
    { parameters: named("residual_scales"), rule: adam(scalarLr / 100, 0.8, 0.95, 0.05) },
    { parameters: named("x0_scales"), rule: adam(scalarLr, 0.96, 0.95, 0) },
    {
      parameters: named("smear_gate", "smear_scale", "backout_scale"),
      rule: adam(0.4 * scalarLr, 0.8, 0.95, 0),
    },
  ];
}
