/** For tests: a scratch copy of the stored run in tests/fixtures/run_v1. */
import { cpSync } from "node:fs";
import { join } from "node:path";

const FIXTURE = join(import.meta.dirname!, "..", "tests", "fixtures", "run_v1");

/** A folder with data/, run/ and speedrun.yaml. It is removed when it goes out of scope. */
export function scratchRun(): { cwd: string; at(...names: string[]): string } & Disposable {
  const cwd = Deno.makeTempDirSync();
  cpSync(FIXTURE, cwd, { recursive: true });
  return {
    cwd,
    at: (...names) => join(cwd, ...names),
    [Symbol.dispose]: () => Deno.removeSync(cwd, { recursive: true }),
  };
}
