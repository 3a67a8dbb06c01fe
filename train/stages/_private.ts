/** What the stages share. */
import { resolve } from "node:path";
import type { CorpusOptions } from "@dinochat/data";

export function count(amount: number, noun: string): string {
  return `${amount.toLocaleString("en")} ${noun}${amount === 1 ? "" : "s"}`;
}

export function absolute({ data, valData }: CorpusOptions): CorpusOptions {
  const resolveAll = (paths?: string[]): string[] | undefined =>
    paths?.map((path) => resolve(path));
  return { data: resolveAll(data), valData: resolveAll(valData) };
}
