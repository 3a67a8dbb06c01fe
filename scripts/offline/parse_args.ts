/** Stands in for the part of `@std/cli/parse-args` that we use, where JSR cannot be reached. */

import { parseArgs as parseNodeArgs } from "node:util";

export interface ParseOptions {
  /** Flags that take text. */
  string?: readonly string[];
  /** Those of them that may be repeated; their values are arrays, empty when not given. */
  collect?: readonly string[];
}

/** Parses declared flags that are spelled `--name=value`. Other words end up in `_`. */
export function parseArgs(
  args: readonly string[],
  { string = [], collect = [] }: ParseOptions = {},
): { _: (string | number)[]; [name: string]: unknown } {
  const options = Object.fromEntries(
    string.map((name) => [name, { type: "string" as const, multiple: collect.includes(name) }]),
  );
  const { values, positionals } = parseNodeArgs({ args: [...args], options, strict: false });
  return { ...Object.fromEntries(collect.map((name) => [name, []])), ...values, _: positionals };
}
