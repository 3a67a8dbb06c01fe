/** One training step: gradients over some micro-batches, then one update. */
import {
  type Gpt,
  Optimizer,
  packedRows,
  type Program,
  type Tensor,
  type Variable,
  weightSpecs,
} from "@dinochat/core";
import type { Batch } from "@dinochat/data";
import { assign, type Assignment } from "./optimizer/assign.ts";
import type { Recipe } from "./recipe.ts";

export class Trainer {
  private constructor(
    readonly optimizer: Optimizer,
    /** The forward and backward pass over one micro-batch. */
    readonly pass: Program,
    private readonly variables: Record<keyof Batch | "weight" | "loss", Variable>,
    private readonly matrices: Assignment,
  ) {}

  /** A micro-batch is `rows` rows of `length` tokens: by default, the model's context. */
  static async create(
    model: Gpt,
    recipe: Recipe,
    { rows, length = model.config.maxSeqLen }: { rows: number; length?: number },
  ): Promise<Trainer> {
    const { device } = model;
    const { groups, settings } = assign(weightSpecs(model.config), recipe);
    const byName = new Map(model.parameters.map((parameter) => [parameter.name, parameter]));
    // Finding the largest logits costs a second attention, so a threshold out of reach is not watched.
    const { qkClipThreshold: threshold } = settings;
    const outOfReach = typeof threshold === "number" && threshold >= model.logitBound;
    const optimizer = await Optimizer.create(
      device,
      groups.map(({ rule, weights }) => (
        { rule, parameters: weights.map(({ name }) => byName.get(name)!) }
      )),
      { ...settings, attention: outOfReach ? [] : model.attentionLayers },
    );
    const [tokens, targets, positions] = [0, 1, 2].map(() => device.variable([rows, length]));
    const [weight, loss] = [device.variable([]), device.variable([])];
    const pass = await device.compile(() => {
      const logits: Tensor[] | undefined = optimizer.needsLogits ? [] : undefined;
      const part = model.loss(packedRows(tokens, positions, logits), targets, weight);
      loss.assign(loss.add(part));
      optimizer.accumulate(part, logits);
    });
    return new Trainer(optimizer, pass, { tokens, targets, positions, weight, loss }, groups[0]);
  }

  /** Under dynamic loss scaling, a step must be awaited, and may leave `optimizer.steps` as it was. */
  get maySkip(): boolean {
    return this.optimizer.settings.dynamicLossScale;
  }

  /** The matrices' learning rate at a step, as a fraction of its peak. */
  rateFactor(step: number): number {
    const { rate, peak } = this.matrices;
    return peak > 0 ? Number((rate(step) / peak).toPrecision(12)) : 0;
  }

  /**
   * Starts a step and returns at once, with the promise of its mean loss. Every counted target
   * weighs the same, however they are spread over the micro-batches.
   */
  step(batches: readonly Batch[]): Promise<number> {
    const { tokens, targets, positions, weight, loss } = this.variables;
    let counted = 0;
    for (const batch of batches) for (const target of batch.targets) if (target >= 0) counted++;
    // The optimizer takes the mean over its calls, so each call's share is weighed as a whole batch.
    const { gradientAccumulationSteps, updateRate } = this.optimizer.settings;
    const calls = gradientAccumulationSteps * updateRate;
    weight.write([calls / Math.max(1, counted)]);
    loss.write([0]);
    let updated: Promise<boolean> | undefined;
    for (const [i, batch] of batches.entries()) {
      tokens.write(batch.tokens);
      targets.write(batch.targets);
      positions.write(batch.positions);
      this.pass.run();
      if ((i + 1) % (batches.length / calls) === 0) updated = this.optimizer.step();
    }
    return Promise.all([loss.read(), updated]).then(([[sum]]) => sum / calls);
  }
}
