/** The command-line framework: what the files in scripts/commands/ are written with. */

export { type Command, type Context, defineCommand, type FlagsOf } from "./command.ts";
export { boolean, choice, choices, integer, number, path, paths, string } from "./flags.ts";
export type { Progress, ProgressUpdate } from "./progress.ts";
export { type Registry, runCli } from "./run.ts";
export { formatDuration, formatTable, printable } from "./terminal.ts";
