/** One training step: gradients over some micro-batches, then one update. */
import { type Gpt, Optimizer, packedRows, type Program, type Variable } from "@dinochat/core";
import type { Batch } from "@dinochat/data";
import { parameterGroups, type Recipe } from "./recipe.ts";

export class Trainer {
  private constructor(
    readonly optimizer: Optimizer,
    /** The forward and backward pass over one micro-batch. */
    readonly pass: Program,
    private readonly variables: Record<keyof Batch | "weight" | "loss", Variable>,
  ) {}

  /** A micro-batch is `rows` rows of `length` tokens: by default, the model's context. */
  static async create(
    model: Gpt,
    recipe: Recipe,
    { rows, length = model.config.maxSeqLen }: { rows: number; length?: number },
  ): Promise<Trainer> {
    const { device } = model;
    const groups = parameterGroups(model, recipe);
    const optimizer = await Optimizer.create(device, groups, { globalClipnorm: recipe.gradClip });
    const [tokens, targets, positions] = [0, 1, 2].map(() => device.variable([rows, length]));
    const [weight, loss] = [device.variable([]), device.variable([])];
    const pass = await device.compile(() => {
      const part = model.loss(packedRows(tokens, positions), targets, weight);
      loss.assign(loss.add(part));
      optimizer.accumulate(part);
    });
    return new Trainer(optimizer, pass, { tokens, targets, positions, weight, loss });
  }

  /**
   * Starts a step and returns at once, with the promise of its mean loss. Every counted target
   * weighs the same, however they are spread over the micro-batches.
   */
  step(batches: readonly Batch[]): Promise<number> {
    const { tokens, targets, positions, weight, loss } = this.variables;
    let counted = 0;
    for (const batch of batches) for (const target of batch.targets) if (target >= 0) counted++;
    weight.write([1 / Math.max(1, counted)]);
    loss.write([0]);
    for (const batch of batches) {
      tokens.write(batch.tokens);
      targets.write(batch.targets);
      positions.write(batch.positions);
      this.pass.run();
    }
    this.optimizer.step();
    return loss.read().then(([mean]) => mean);
  }
}
