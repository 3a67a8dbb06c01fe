/** Traces what a step does to each weight: clipping, decay, the rule, QK-clip, and the average. */
import { InputError } from "../errors.ts";
import type { Device, Variable } from "../tensor/device.ts";
import type { Shape } from "../tensor/layout.ts";
import { type Tensor, where } from "../tensor/tensor.ts";
import type { Group } from "./group.ts";
import { Hyperparameters, Scalars } from "./hyperparameters.ts";
import { type AttentionLayer, clipHeads } from "./qk_clip.ts";
import type { SETTINGS, SHARED, Trainable, Trainee } from "./rule.ts";
import { matchesAny, type OptionsOf, type ValuesOf } from "./schema.ts";

type Shared = typeof SHARED;

/** A group with its scalars made. */
export interface BoundGroup extends Group {
  readonly hyperparameters: Hyperparameters<Shared>;
  /** Assigns the next values of some of its parameters, and of their state. */
  apply(parameters: readonly Trainable[], gradientOf: (value: Variable) => Tensor): void;
}

export class Tracer {
  readonly state = new Map<string, Variable>();
  readonly scalars: Scalars;
  readonly groups: readonly BoundGroup[];
  /** The weights to evaluate, where they are not those that are trained. */
  readonly evaluated = new Map<Trainable, () => Tensor>();
  readonly occasional: { due: (step: number) => boolean; trace: () => void }[] = [];
  /** For each attention layer, its heads' largest logits as the update finds them. */
  logits: readonly Tensor[] = [];
  readonly #average?: { uptake: Tensor; overwrites: Tensor };
  readonly #threshold?: Tensor;

  constructor(
    private readonly device: Device,
    groups: readonly Group[],
    private readonly settings: Hyperparameters<typeof SETTINGS>,
    private readonly attention: readonly AttentionLayer[],
  ) {
    const scalars = this.scalars = new Scalars(device);
    const { useEma, updateRate } = settings.initial;
    const moves = (pass: number): boolean => pass === updateRate - 1;
    if (useEma) {
      // The average starts as the weights after the first step.
      const uptake = scalars.add((step, pass) =>
        !moves(pass) ? 0 : step === 0 ? 1 : 1 - settings.at(step).emaMomentum
      );
      const overwrites = scalars.add((step, pass) =>
        Number(moves(pass) && (step + 1) % settings.at(step).emaOverwriteFrequency === 0)
      );
      this.#average = { uptake, overwrites };
    }
    if (attention.length > 0) {
      this.#threshold = scalars.add((step, pass) =>
        moves(pass) ? settings.at(step).qkClipThreshold : 0
      );
    }
    this.groups = groups.map((group) => this.#bind(group));
  }

  /** Gives the scalars their values for a step. */
  upload(step: number, pass: number): void {
    this.settings.forget();
    for (const { hyperparameters } of this.groups) hyperparameters.forget();
    this.scalars.upload(step, pass);
  }

  /** The saved variable of that name, made on first use. */
  variable(name: string, shape: Shape, initial = 0): Variable {
    if (!this.state.has(name)) {
      const variable = this.device.variable(shape);
      if (initial !== 0) variable.write(new Float32Array(variable.size).fill(initial));
      this.state.set(name, variable);
    }
    return this.state.get(name)!;
  }

  #bind(group: Group): BoundGroup {
    const { name, definition, schema } = group.rule;
    const options = group.rule.options as OptionsOf<Shared>;
    const owner = group.name ? `${name} (${group.name})` : name;
    const hyperparameters = new Hyperparameters(owner, schema as Shared, options);
    const { updateRate, gradientRelease } = this.settings.initial;
    const scalar = (source: string | ((values: ValuesOf<Shared>, t: number) => number)): Tensor =>
      this.scalars.add((step, pass) => {
        const values = hyperparameters.at(step);
        if (typeof source === "string") return Number(values[source as keyof Shared]);
        return source(values, step * updateRate + pass + 1);
      });

    const update = definition.rule({
      options,
      updateRate,
      scalar,
      occasionally: (due, trace) => {
        if (gradientRelease) {
          throw new InputError(`${name} needs its gradients kept. Turn gradient_release off.`);
        }
        this.occasional.push({ due: (step) => due(hyperparameters.at(step), step + 1), trace });
      },
    });
    const kept = definition.ownDecay ? 1 : scalar((h) => 1 - h.learningRate * h.weightDecay);
    const [clipnorm, clipvalue] = (["clipnorm", "clipvalue"] as const).map((key) =>
      options[key] === 0 ? undefined : scalar((h) => h[key] || NO_LIMIT)
    );

    const traineeOf = (parameter: Trainable, gradient: Tensor): Trainee => {
      const { name, value } = parameter;
      if (clipnorm) gradient = gradient.mul(shrinkTo(clipnorm, gradient.square().sum().sqrt()));
      if (clipvalue) gradient = gradient.minimum(clipvalue).maximum(clipvalue.neg());
      const decays = !matchesAny(options.excludeFromWeightDecay, name);
      return {
        parameter,
        value: decays ? value.mul(kept) : value,
        gradient,
        decays,
        state: (kind, shape = value.shape, initial) =>
          this.variable(`${name}/${kind}`, shape, initial),
        evaluateAs: (weight) => this.evaluated.set(parameter, () => weight(value)),
      };
    };
    const apply: BoundGroup["apply"] = (parameters, gradientOf) => {
      const next = update(parameters.map((p) => traineeOf(p, gradientOf(p.value))));
      parameters.forEach((parameter, i) => this.#assign(parameter, next[i]));
    };
    return { ...group, hyperparameters, apply };
  }

  #assign(parameter: Trainable, next: Tensor): void {
    const { name, value } = parameter;
    const layer = this.attention.findIndex(({ query, key }) => value === query || value === key);
    if (layer >= 0) {
      next = clipHeads(
        this.attention[layer],
        parameter,
        next,
        this.logits[layer],
        this.#threshold!,
      );
    }
    if (this.#average) {
      const average = this.variable(`${name}/average`, value.shape);
      const blended = average.assign(average.lerp(next, this.#average.uptake));
      next = where(this.#average.overwrites, blended, next);
      this.evaluated.set(parameter, () => average);
    }
    value.assign(next);
  }
}

/** Stands for a limit that is set to 0 between steps. Its reciprocal is still a normal float. */
export const NO_LIMIT = 2 ** 100;

/** The factor that brings `norm` down to `limit`, or 1. */
function shrinkTo(limit: Tensor, norm: Tensor): Tensor {
  return where(norm.greater(limit), limit.div(norm.maximum(limit)), 1);
}
