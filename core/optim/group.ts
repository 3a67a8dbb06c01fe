/** Groups of weights, and the checks that they and their settings agree. */
import { InputError } from "../errors.ts";
import { type Rule, SETTINGS, type Settings, type Trainable } from "./rule.ts";
import { defaultsOf, parseOptions, snakeCase } from "./schema.ts";

export interface Group {
  /** By which `Optimizer.get` and `set` find it, as they do by its index. */
  readonly name?: string;
  readonly rule: Rule;
  readonly parameters: readonly Trainable[];
}

export function checkParameters(groups: readonly Group[]): void {
  const seen = new Set<unknown>();
  for (const { name, value } of groups.flatMap((group) => group.parameters)) {
    if (seen.has(value)) throw new InputError(`${name} is in two groups. Keep it in one.`);
    if (seen.has(name)) throw new InputError(`Two parameters are named ${name}. Rename one.`);
    seen.add(value).add(name);
  }
  if (seen.size === 0) throw new InputError("The optimizer has no parameters. Give it some.");
}

/** The settings that `given` and the groups' rules ask for. `given` wins. It allocates nothing. */
export function resolveSettings(groups: readonly Group[], given: object = {}): Settings {
  const overrides = parseOptions("The optimizer", SETTINGS, Object.entries(given));
  const asked: Record<string, unknown> = {};
  for (const [key, value] of groups.flatMap(({ rule }) => Object.entries(rule.settings))) {
    if (key in asked && !(key in overrides) && !same(asked[key], value)) {
      throw new InputError(`${snakeCase(key)} holds for all groups, but two differ. Give it once.`);
    }
    asked[key] = value;
  }
  const brought = groups.map(({ rule }) => rule.definition.settings);
  const settings = Object.assign(defaultsOf(SETTINGS), ...brought, asked, overrides);
  checkSettings(groups, settings);
  return settings;
}

function same(a: unknown, b: unknown): boolean {
  const [x, y] = [a, b].map((v) =>
    typeof v === "function" && "config" in v ? JSON.stringify(v.config) : v
  );
  return x === y;
}

function checkSettings(groups: readonly Group[], settings: Settings): void {
  if (settings.dynamicLossScale && settings.lossScaleFactor !== 0) {
    throw new InputError("loss_scale_factor and dynamic_loss_scale exclude each other. Keep one.");
  }
  if (!settings.gradientRelease) {
    if (settings.updateRate === 1) return;
    throw new InputError("update_rate needs gradient_release. Use gradient_accumulation_steps.");
  }
  const conflicts = {
    global_clipnorm: settings.globalClipnorm !== 0,
    clipnorm: groups.some(({ rule }) => rule.options.clipnorm !== 0),
    clipvalue: groups.some(({ rule }) => rule.options.clipvalue !== 0),
    loss_scale_factor: settings.lossScaleFactor !== 0,
    dynamic_loss_scale: settings.dynamicLossScale,
    gradient_accumulation_steps: settings.gradientAccumulationSteps > 1,
  };
  for (const [name, used] of Object.entries(conflicts)) {
    if (!used) continue;
    throw new InputError(
      `gradient_release frees each gradient as soon as it is used, so it cannot go with ${name}. ` +
        (name.endsWith("steps") ? "Use update_rate in its place." : "Turn one of them off."),
    );
  }
  const unfit = groups.find(({ rule }) => !rule.definition.accumulatesInState);
  if (settings.updateRate > 1 && unfit) {
    throw new InputError(
      `${unfit.rule.name} cannot gather gradients in its state. Use thorn, or an update_rate of 1.`,
    );
  }
}
