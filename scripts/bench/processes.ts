/** Runs contestants, each in a process of its own, so that start-up and memory are theirs alone. */

import { fileURLToPath } from "node:url";
import { v8Option } from "../v8_flags.ts";
import type { Job, JobName, Result } from "./jobs.ts";

export const JAX_JS = "npm:@jax-js/jax@0.1.25";

/** The last lines of a failure say what went wrong. */
const ERROR_LINES = 3;

/** A result, and when its process was started, as `Date.now` counts. */
export type Finished<T> = T & { startedAt: number };

export function besideThis(path: string): string {
  return fileURLToPath(new URL(path, import.meta.url));
}

/** Gives the standard output. Throws the end of standard error if the program fails. */
export async function execute(program: string, options: Deno.CommandOptions): Promise<string> {
  const { success, code, signal, stdout, stderr } = await new Deno.Command(program, options)
    .output();
  const text = (bytes: Uint8Array): string => new TextDecoder().decode(bytes).trim();
  if (success) return text(stdout);
  if (signal === "SIGKILL") throw new Error("It was killed, perhaps for want of memory.");
  const said = text(stderr).split("\n").slice(-ERROR_LINES).join(" ");
  throw new Error(said || `It ended with ${signal ?? `status ${code}`}.`);
}

/** Runs a program whose last line is JSON. */
export async function ask<T>(
  program: string,
  args: string[],
  env: Record<string, string> = {},
): Promise<Finished<T>> {
  const startedAt = Date.now();
  const output = await execute(program, { args, env: { NO_COLOR: "1", ...env } });
  return { ...JSON.parse(output.split("\n").at(-1)!), startedAt };
}

/** The single binary cannot start a script, so it does the job itself. */
export async function runOurs<Name extends JobName>(
  name: Name,
  job: Job<Name>,
  plainV8 = false,
): Promise<Finished<Result<Name>>> {
  if (Deno.build.standalone) {
    const { JOBS } = await import("./jobs.ts");
    return { startedAt: Date.now(), ...await JOBS[name](job) };
  }
  return await ask(Deno.execPath(), [
    ...["run", "-A", "--quiet", "--no-code-cache", "--config", besideThis("../../deno.json")],
    ...plainV8 ? [] : await v8Option(),
    ...[besideThis("jobs.ts"), name, JSON.stringify(job)],
  ]);
}

/** Deno fetches the package into its own cache. */
export function runJaxJs(seconds: number): Promise<{ seconds: number }> {
  return ask(Deno.execPath(), [
    ...["run", "-A", "--quiet", "--no-config", "--no-lock", "--node-modules-dir=none"],
    ...["--unstable-webgpu", besideThis("jax_js.ts"), JSON.stringify({ package: JAX_JS, seconds })],
  ]);
}
