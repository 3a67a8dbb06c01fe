/** The programs behind generation: fill a slot with a prompt, copy a slot, and sample a token. */
import type { Gpt } from "../nn/gpt.ts";
import type { Program, Variable } from "../tensor/device.ts";
import { sample } from "../tensor/primitives.ts";
import { type Tensor, where } from "../tensor/tensor.ts";
import { type Arrivals, KvCache } from "./kv_cache.ts";

/** A token to put through the model. */
export interface Feed {
  readonly slot: number;
  readonly position: number;
  /** Left out, these follow on from what the same row sampled in the step before. */
  readonly token?: number;
  readonly previous?: number;
}

export interface Draw extends Feed {
  readonly settings: readonly [temperature: number, topK: number, topP: number, uniform: number];
}

/** Takes one step for each row that has a draw, without waiting, and promises the rows' tokens. */
export type Stepper = (draws: readonly (Draw | undefined)[]) => Promise<Float32Array>;

const UNKNOWN = -1;

export class Decoder {
  readonly #cache: KvCache;
  readonly #steppers = new Map<number, Stepper>();
  #prefill?: { feeds: FeedBuffer; program: Program };
  #copy?: { slots: Variable; program: Program };

  constructor(readonly model: Gpt, readonly slots: number, readonly chunkLength: number) {
    this.#cache = new KvCache(model, slots);
  }

  async prefill(slot: number, tokens: readonly number[]): Promise<void> {
    const { model, chunkLength } = this;
    if (!this.#prefill) {
      const feeds = new FeedBuffer(model, chunkLength);
      // Only the cache is an output, so the head and the last block's remainder are never run.
      const program = await model.device.compile(() => {
        model.hidden(this.#cache.extend(feeds.arrivals(), { neighbours: true }));
      });
      this.#prefill = { feeds, program };
    }
    const all = tokens.map((token, i) => ({ slot, position: i, token, previous: tokens[i - 1] }));
    for (let start = 0; start < all.length; start += chunkLength) {
      this.#prefill.feeds.write(all.slice(start, start + chunkLength));
      this.#prefill.program.run();
    }
  }

  async copy(from: number, to: number): Promise<void> {
    if (!this.#copy) {
      const { device } = this.model;
      const slots = device.variable([2, 1]);
      const program = await device.compile(() => this.#cache.copy(slots.at(0), slots.at(1)));
      this.#copy = { slots, program };
    }
    this.#copy.slots.write([from, to]);
    this.#copy.program.run();
  }

  /** A stepper for at least this many rows. Sizes go up by fours, so that few are compiled. */
  async stepper(wanted: number): Promise<Stepper> {
    let rows = 1;
    while (rows < wanted) rows = Math.min(4 * rows, this.slots);
    if (!this.#steppers.has(rows)) this.#steppers.set(rows, await this.#compileStepper(rows));
    return this.#steppers.get(rows)!;
  }

  async #compileStepper(rows: number): Promise<Stepper> {
    const { model } = this;
    const feeds = new FeedBuffer(model, rows);
    const settings = model.device.variable([rows, 4]);
    const [sampled, fed] = [model.device.variable([rows]), model.device.variable([rows])];
    const program = await model.device.compile(() => {
      const given = feeds.arrivals();
      const or = (ids: Tensor, fallback: Tensor): Tensor =>
        where(ids.equal(UNKNOWN), fallback, ids);
      const previous = or(given.previous, fed);
      const tokens = fed.assign(or(given.tokens, sampled));
      const input = this.#cache.extend({ ...given, tokens, previous }, { neighbours: false });
      sampled.assign(sample(model.logits(input), settings));
    });
    return (draws) => {
      const values = new Float32Array(settings.size);
      draws.forEach((draw, row) => draw && values.set(draw.settings, 4 * row));
      settings.write(values);
      feeds.write(draws);
      program.run();
      return sampled.read();
    };
  }
}

/** Feeds on the device, in one variable so that they take one write. */
class FeedBuffer {
  readonly #fields: Variable;

  constructor({ device }: Gpt, readonly rows: number) {
    this.#fields = device.variable([5, rows]);
  }

  arrivals(): Arrivals {
    const [tokens, previous, positions, slots, real] = [0, 1, 2, 3, 4].map((i) =>
      this.#fields.at(i)
    );
    return { tokens, previous, positions, slots, real };
  }

  write(feeds: readonly (Feed | undefined)[]): void {
    const values = new Float32Array(this.#fields.size);
    // Padding sees only the first key of a slot in use, which is cheap and near the others'.
    const padding: Feed = { slot: feeds[0]?.slot ?? 0, position: 0 };
    for (let row = 0; row < this.rows; row++) {
      const { token = UNKNOWN, previous = UNKNOWN, position, slot } = feeds[row] ?? padding;
      [token, previous, position, slot, feeds[row] ? 1 : 0].forEach((value, field) => {
        values[field * this.rows + row] = value;
      });
    }
    this.#fields.write(values);
  }
}
