/** The entry point of `deno task NAME` and of the single binary. */

import { resolve } from "node:path";
import { runCli } from "./cli/mod.ts";
import { COMMANDS } from "./commands/mod.ts";

const { standalone } = Deno.build;

// `deno task` moves to the project's root, but the user's paths start from where they typed it.
const typedIn = Deno.env.get("INIT_CWD");
if (typedIn && !standalone && Deno.cwd() === resolve(import.meta.dirname!, "..")) {
  Deno.chdir(typedIn);
}

const program = standalone ? "dinochat" : "deno task";
const status = await runCli(COMMANDS, Deno.args, { program });
// Exiting outright also ends the workers of a command that failed.
Deno.exit(status || Deno.exitCode);
