/** Checks the keys and values of a config file or a preset against a command's flags. */

import { InputError } from "@dinochat/core";
import { findName, quote, snakeCase, suggest } from "./_names.ts";
import type { Flag, Flags } from "./flags.ts";

/** The keys that are allowed: flags, and a section for each stage that the command runs. */
export interface Schema {
  flags: Flags;
  stages: Record<string, Schema>;
}

/** What one source sets: checked values by flag key, and the same for each stage. */
export interface Settings {
  values: Record<string, unknown>;
  stages: Record<string, Settings>;
}

/** Names the place of a key, given the keys that lead to it, such as `run.yaml, line 3`. */
export type Locate = (keys: readonly string[]) => string;

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function readValue(value: unknown, flag: Flag<unknown>, subject: string): unknown {
  const items: unknown[] = flag.shape === "list" && Array.isArray(value) ? value : [value];
  if (items.length === 0 || items.includes(null)) {
    throw new InputError(`${subject} lacks a value. Give one, or remove the key.`);
  }
  if (items.some((item) => typeof item === "object")) {
    const expected = flag.shape === "list" ? "a value or a list of values" : "a single value";
    throw new InputError(`${subject} must be ${expected}. Put text with : or [ in quotes.`);
  }
  return flag.parse(items.map(String), subject);
}

function adviceOnKey(typed: string, { flags, stages }: Schema): string {
  const owners = Object.keys(stages).filter((stage) =>
    findName(typed, Object.keys(stages[stage].flags))
  );
  if (owners.length > 0) return ` It belongs in the section ${owners.join(" or ")}.`;
  return suggest(typed, [...Object.keys(flags), ...Object.keys(stages)].map(snakeCase));
}

export function readSettings(
  source: unknown,
  schema: Schema,
  locate: Locate,
  parents: readonly string[] = [],
): Settings {
  const settings: Settings = { values: {}, stages: {} };
  if (source === null) return settings;
  if (!isMapping(source)) {
    const where = parents.length > 0 ? ` under ${parents.join(".")}` : "";
    throw new InputError(`${locate(parents)}: expected lines of the form "key: value"${where}.`);
  }
  const names = [...Object.keys(schema.flags), ...Object.keys(schema.stages)];
  for (const [typed, value] of Object.entries(source)) {
    if (value === undefined) continue;
    const keys = [...parents, typed];
    const place = locate(keys);
    const key = findName(typed, names);
    if (!key) {
      const advice = adviceOnKey(typed, schema);
      throw new InputError(`${place}: unknown key ${quote(keys.join("."))}.${advice}`);
    }
    const subject = `${place}: ${keys.join(".")}`;
    if (key in settings.values || key in settings.stages) {
      throw new InputError(`${subject} is set twice, in different spellings. Remove one.`);
    }
    if (key in schema.flags) settings.values[key] = readValue(value, schema.flags[key], subject);
    else settings.stages[key] = readSettings(value, schema.stages[key], locate, keys);
  }
  return settings;
}
