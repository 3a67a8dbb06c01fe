/** How names are spelled, and which one a misspelling meant. */

import { distance as editDistance } from "fastest-levenshtein";

/** `numIterations`, `num_iterations` and `num-iterations` all become the last. */
export function kebabCase(name: string): string {
  return name.replace(/([a-z\d])([A-Z])/g, "$1-$2").replace(/[_ ]/g, "-").toLowerCase();
}

export function snakeCase(name: string): string {
  return kebabCase(name).replaceAll("-", "_");
}

/** The entry of `names` that `typed` spells, in any of the cases. */
export function findName<T extends string>(typed: string, names: readonly T[]): T | undefined {
  return names.find((name) => kebabCase(name) === kebabCase(typed));
}

/** The name most like `typed`. One that holds all of it wins: `iterations` is `num-iterations`. */
export function nearest(typed: string, names: readonly string[]): string | undefined {
  const wanted = kebabCase(typed.slice(0, 100));
  const holders = names.filter((name) => wanted.length > 2 && kebabCase(name).includes(wanted));
  const distance = (name: string): number => editDistance(wanted, kebabCase(name));
  return (holders.length > 0 ? holders : names).toSorted((a, b) => distance(a) - distance(b))[0];
}

/** A sentence to append to an error, with its leading space. */
export function suggest(typed: string, names: readonly string[], prefix = ""): string {
  const name = nearest(typed, names);
  return name === undefined ? "" : ` Did you mean ${prefix}${name}?`;
}

/** The user's text, quoted and cut to a length that suits a message. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 60 ? `${text.slice(0, 60)}...` : text);
}
