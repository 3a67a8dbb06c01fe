/** The optimizers by name: registering one, getting one, and turning one into JSON and back. */
import { InputError } from "../errors.ts";
import { type Definition, type Rule, SETTINGS, type Settings, SHARED } from "./rule.ts";
import type { WithShared } from "./rule.ts";
import { defaultsOf, findName, type OptionsOf, parseOptions, resolveName } from "./schema.ts";
import { type Schema, snakeCase } from "./schema.ts";

/** Makes a rule from typed options. */
export type Factory<S extends Schema> = (
  options?: Partial<OptionsOf<WithShared<S>> & Settings>,
) => Rule;

/** A rule as JSON, in Keras's form. */
export interface Serialized {
  readonly class_name: string;
  readonly config: Readonly<Record<string, unknown>>;
}

const definitions = new Map<string, Definition>();
/** PyTorch's names. */
const ALIASES = { lr: "learningRate", eps: "epsilon", betas: ["beta1", "beta2"] };

/** Makes an optimizer known to `get`, `deserialize` and configuration files. */
export function register<S extends Schema>(definition: Definition<S>): Factory<S> {
  const { name } = definition;
  if (findName(name, names())) {
    throw new InputError(`An optimizer named ${name} is registered already. Choose another name.`);
  }
  definitions.set(name, definition as unknown as Definition);
  return (options) => get(name, options);
}

export function names(): string[] {
  return [...definitions.keys()];
}

/**
 * The optimizer of that name. Names and keys may be in any case, such as `AdamW` and `beta_1`.
 * An unknown one, or a value out of range, is an `InputError`.
 */
export function get(name: string, options: object = {}): Rule {
  const definition = definitions.get(resolveName(name, names(), "There is no optimizer"))!;
  const schema = { ...SHARED, ...definition.schema };
  const given = Object.entries(options).flatMap((entry) => expandAlias(definition, schema, entry));
  const parsed = Object.entries(parseOptions(definition.name, { ...schema, ...SETTINGS }, given));
  const own = Object.fromEntries(parsed.filter(([key]) => key in schema));
  const all = { ...defaultsOf(schema), ...own };
  return {
    name: definition.name,
    definition,
    schema,
    options: all,
    settings: Object.fromEntries(parsed.filter(([key]) => !(key in schema))),
    methodFor: (parameter) => definition.methodFor?.(parameter, all) ?? definition.name,
  };
}

/** A schedule is stored as its `config`. A plain function has none, and is refused. */
export function serialize({ name, options, settings }: Rule): Serialized {
  const entries = Object.entries<unknown>({ ...options, ...settings }).map(([key, value]) => {
    if (typeof value !== "function") return [snakeCase(key), value];
    if ("config" in value) return [snakeCase(key), value.config];
    throw new InputError(
      `${name}: ${key} is a plain function, which JSON cannot hold. Use a number or a schedule.`,
    );
  });
  return { class_name: name, config: Object.fromEntries(entries) };
}

/** Takes what `serialize` gives, here or in Keras. `totalSteps` is for schedules that need it. */
export function deserialize(serialized: Serialized, _totalSteps?: number): Rule {
  return get(serialized.class_name, serialized.config);
}

type Entry = readonly [key: string, value: unknown];

function expandAlias({ name, aliases }: Definition, schema: Schema, [key, value]: Entry): Entry[] {
  const all: NonNullable<Definition["aliases"]> = { ...ALIASES, ...aliases };
  const target = all[findName(key, Object.keys(all)) ?? ""];
  if (!target || findName(key, Object.keys(schema)) || ![target].flat().every((k) => k in schema)) {
    return [[key, value]];
  }
  if (typeof target === "string") return [[snakeCase(target), value]];
  if (!Array.isArray(value) || value.length !== target.length) {
    throw new InputError(`${name}: ${key} must be a list of ${target.length} numbers.`);
  }
  return target.map((part, i) => [snakeCase(part), value[i]]);
}
