/** Runs rules over groups of weights: it gathers their gradients, clips them, and takes the step. */
import { backward } from "../tensor/autograd.ts";
import type { Device, Program, Variable } from "../tensor/device.ts";
import { concat, full, type Tensor } from "../tensor/tensor.ts";
import { type Rule, type Schedule, type Trainee, valueAt } from "./rule.ts";

export interface Group {
  readonly rule: Rule;
  /** Names must be distinct: the state is saved under them. */
  readonly parameters: readonly { readonly name: string; readonly value: Variable }[];
}

/** Scheduled numbers are uploaded in pages, so that a step takes few writes. */
const PAGE_LENGTH = 64;

export class Optimizer {
  /** The steps taken. Set it, and fill `state`, to resume. */
  steps = 0;
  readonly #device: Device;
  readonly #gradients = new Map<Variable, Variable>();
  readonly #state = new Map<string, Variable>();
  readonly #pages: { values: Variable; schedules: Schedule[] }[] = [];
  #update!: Program<"gradientNorm">;

  private constructor(device: Device) {
    this.#device = device;
  }

  /** With `clipNorm` above 0, the gradients are scaled down together to at most that norm. */
  static async create(
    device: Device,
    groups: readonly Group[],
    { clipNorm = 0 }: { clipNorm?: number } = {},
  ): Promise<Optimizer> {
    const optimizer = new Optimizer(device);
    optimizer.#update = await device.compile(() => optimizer.#trace(groups, clipNorm));
    return optimizer;
  }

  /** What the rules keep between steps, as `parameter/name`. */
  get state(): ReadonlyMap<string, Variable> {
    return this.#state;
  }

  /** The program that `step` runs. Its output is the gradients' norm before clipping. */
  get program(): Program<"gradientNorm"> {
    return this.#update;
  }

  /** Inside `Device.compile`: each run adds the gradients of `loss` to those for the next step. */
  accumulate(loss: Tensor): void {
    backward(loss, [...this.#gradients.keys()], (value, gradient) => {
      const total = this.#gradients.get(value)!;
      total.assign(total.add(gradient));
    });
  }

  /** Updates the weights, and clears the gradients. */
  step(): void {
    for (const { values, schedules } of this.#pages) {
      const page = new Float32Array(PAGE_LENGTH);
      schedules.forEach((schedule, i) => page[i] = valueAt(schedule, this.steps));
      values.write(page);
    }
    this.#update.run();
    this.steps++;
  }

  #trace(groups: readonly Group[], clipNorm: number): { gradientNorm: Tensor } {
    for (const { name, value } of groups.flatMap((group) => group.parameters)) {
      if (this.#gradients.has(value)) throw new RangeError(`${name} is in two groups.`);
      this.#gradients.set(value, this.#device.variable(value.shape));
    }
    const totals = [...this.#gradients.values()];
    const gradientNorm = concat(totals.map((g) => g.square().sum().reshape(1)), 0).sum().sqrt();
    const clip = clipNorm > 0 ? gradientNorm.add(1e-6).reciprocal().mul(clipNorm).minimum(1) : 1;

    for (const { rule, parameters } of groups) {
      const trainees = parameters.map(({ name, value }): Trainee => ({
        value,
        gradient: this.#gradients.get(value)!.mul(clip),
        state: (kind, shape = value.shape) => {
          const variable = this.#device.variable(shape);
          this.#state.set(`${name}/${kind}`, variable);
          return variable;
        },
      }));
      rule(trainees, (schedule) => this.#scalar(schedule));
    }
    for (const total of totals) total.assign(full(total.shape, 0));
    return { gradientNorm };
  }

  #scalar(schedule: Schedule): Tensor {
    if ((this.#pages.at(-1)?.schedules.length ?? PAGE_LENGTH) === PAGE_LENGTH) {
      this.#pages.push({ values: this.#device.variable([PAGE_LENGTH]), schedules: [] });
    }
    const { values, schedules } = this.#pages.at(-1)!;
    return values.at(schedules.push(schedule) - 1);
  }
}
