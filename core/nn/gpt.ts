/**
 * The decoder-only transformer. In shapes, `n` is the number of tokens and `width` the model's.
 *
 * The classic model has weightless RMSNorm, rotary positions, QK-norm, grouped-query attention, a
 * squared ReLU, no biases, and an untied head with soft-capped logits. The modern one adds smear,
 * scaled residuals, value embeddings and backout, each marked below, and sliding windows.
 */
import { Random } from "../random.ts";
import type { Device, Variable } from "../tensor/device.ts";
import { gather, linear } from "../tensor/primitives.ts";
import type { Tensor } from "../tensor/tensor.ts";
import { type GptConfig, windowOf } from "./config.ts";
import { type Head, tokenLosses, weightedLoss } from "./head_loss.ts";
import { reluSquared, rmsNorm, rotary, rotaryTable } from "./layers.ts";
import type { Sequences } from "./sequences.ts";
import { buildWeights, type Role, type Weights, type WeightSpec } from "./weights.ts";

export interface Parameter {
  readonly name: string;
  readonly role: Role;
  readonly value: Variable;
}

const LOGIT_CAP = 15;
/** Fewer rows than this at a time would not repay reading the head's weights. */
const MIN_CHUNK_ROWS = 512;
const CONSTANTS = {
  classic: { epsilon: 1e-6, rotaryBase: 10_000, sharpness: 1 },
  modern: { epsilon: 2 ** -23, rotaryBase: 100_000, sharpness: 1.2 ** 2 },
} as const;

export class Gpt {
  readonly #parameters: (Parameter & WeightSpec)[] = [];
  readonly #weights: Weights<Variable>;
  readonly #rotaryTable: Variable;
  readonly #head: Head;

  /** All weights are zero, until `initialize` or a checkpoint fills them. */
  constructor(readonly device: Device, readonly config: GptConfig) {
    const { maxSeqLen, headDim, vocabSize, arch } = config;
    this.#weights = buildWeights(config, (spec) => {
      const value = device.variable(spec.shape);
      this.#parameters.push({ ...spec, value });
      return value;
    });
    const angles = rotaryTable(maxSeqLen, headDim, CONSTANTS[arch].rotaryBase);
    this.#rotaryTable = device.variable([maxSeqLen, 2 * headDim], angles);
    const rowsThatFit = Math.floor(device.backend.chunkBytes / (4 * vocabSize));
    const chunkRows = Math.max(MIN_CHUNK_ROWS, rowsThatFit);
    this.#head = { weight: this.#weights.head, cap: LOGIT_CAP, chunkRows };
  }

  get parameters(): readonly Parameter[] {
    return this.#parameters;
  }

  /** What QK-clip acts on. */
  get attentionLayers(): { query: Variable; key: Variable; heads: number }[] {
    const heads = this.config.width / this.config.headDim;
    return this.#weights.blocks.map(({ query, key }) => ({ query, key, heads }));
  }

  /** QK-norm keeps every attention logit below this, whatever the weights. */
  get logitBound(): number {
    return CONSTANTS[this.config.arch].sharpness * Math.sqrt(this.config.headDim);
  }

  initialize(seed: number): this {
    this.#parameters.forEach(({ value, initial }, stream) => {
      const random = new Random(seed, stream);
      const values = new Float32Array(value.size);
      for (let i = 0; i < values.length; i++) values[i] = initial(random, i);
      value.write(values);
    });
    return this;
  }

  /** [n, vocabulary] */
  logits(input: Sequences): Tensor {
    return linear(this.hidden(input), this.#head.weight).mul(1 / LOGIT_CAP).tanh().mul(LOGIT_CAP);
  }

  /** For training: the sum of each target's loss times its weight. Negative targets are skipped. */
  loss(input: Sequences, targets: Tensor, weights: Tensor): Tensor {
    const flat = targets.reshape(-1);
    const rowWeights = weights.broadcastTo(targets.shape).reshape(-1);
    return weightedLoss(this.#head, this.hidden(input), flat, rowWeights);
  }

  /** For evaluation: each target's loss in nats, as [n]. */
  tokenLosses(input: Sequences, targets: Tensor): Tensor {
    return tokenLosses(this.#head, this.hidden(input), targets.reshape(-1));
  }

  /** What the head reads: [n, width]. */
  hidden(input: Sequences): Tensor {
    const { blocks, mixing } = this.#weights;
    const rotate = rotary(this.#rotaryTable, input.positions);
    const x0 = this.#embed(input);
    let x = x0;
    let midway = x0;
    for (const [layer, { up, down }] of blocks.entries()) {
      // Scaled residuals: each layer reweighs the stream, and blends the embedding back in.
      if (mixing) x = x.mul(mixing.residual.at(layer)).add(x0.mul(mixing.x0.at(layer)));
      x = x.add(this.#attention(layer, this.#norm(x), input, rotate));
      x = x.add(linear(reluSquared(linear(this.#norm(x), up)), down));
      if (layer === Math.floor(blocks.length / 2)) midway = x;
    }
    // Backout: the head has no use for the low-level features of the first half.
    if (mixing) x = x.sub(midway.mul(mixing.backout));
    return this.#norm(x);
  }

  #embed({ tokens, previous, positions }: Sequences): Tensor {
    const { embedding, mixing } = this.#weights;
    const x = this.#norm(gather(embedding, tokens)); // [n, width]
    if (!mixing) return x;
    // Smear: a gated share of the previous token gives bigrams without any attention.
    const hasPrevious = positions.greater(0).reshape(-1, 1);
    const share = gate(x, mixing.smearGate).mul(mixing.smear).mul(hasPrevious); // [n, 1]
    return x.add(this.#norm(gather(embedding, previous)).mul(share));
  }

  #attention(layer: number, x: Tensor, input: Sequences, rotate: (x: Tensor) => Tensor): Tensor {
    const { query, key, value, output, valueEmbedding } = this.#weights.blocks[layer];
    const { headDim, arch } = this.config;
    const [n, width] = x.shape;
    const inHeads = (y: Tensor): Tensor => y.reshape(n, -1, headDim);

    const q = this.#norm(rotate(inHeads(linear(x, query)))); // [n, heads, headDim]
    const k = this.#norm(rotate(inHeads(linear(x, key)))); // [n, kvHeads, headDim]
    let v = inHeads(linear(x, value)); // [n, kvHeads, headDim]
    if (valueEmbedding) {
      // Value embeddings: each token brings a value of its own, and each head takes 0 to 3 of it.
      const share = gate(x, valueEmbedding.gate).mul(3).reshape(n, -1, 1);
      v = v.add(inHeads(gather(valueEmbedding.table, input.tokens)).mul(share));
    }
    const scale = CONSTANTS[arch].sharpness / Math.sqrt(headDim);
    const mixed = input.attend({ layer, q, k, v, scale, window: windowOf(this.config, layer) });
    return linear(mixed.reshape(n, width), output);
  }

  #norm(x: Tensor): Tensor {
    return rmsNorm(x, CONSTANTS[this.config.arch].epsilon);
  }
}

/** Between 0 and 1, from the first channels of `x`: [n, gates] for `weight` [gates, channels]. */
function gate(x: Tensor, weight: Tensor): Tensor {
  return linear(x.slice(1, 0, weight.shape[1]), weight).sigmoid();
}
