/**
 * The V8 flags that speed up the CPU back end (docs/cpu.md). Run, it prints Deno's option for them.
 *
 * They cannot simply be written into the tasks: Deno refuses to start with a flag that its V8 lacks,
 * and the flags differ by processor and by version.
 */

const WANTED = [
  // Deno checks every WebAssembly memory access with a branch, which also stops the next flag.
  "--no-wasm-bounds-checks",
  // Joins pairs of 128-bit instructions into AVX2's 256-bit ones.
  "--experimental-wasm-revectorize",
  // Every kernel is hot, so optimise each from its first call.
  "--no-liftoff",
];

/** Those that this Deno knows; none if `DINOCHAT_PLAIN_V8=1`. */
export async function v8Flags(): Promise<string[]> {
  if (Deno.env.get("DINOCHAT_PLAIN_V8") === "1") return [];
  const help = await new Deno.Command(Deno.execPath(), { args: ["--v8-flags=--help"] }).output();
  const known = new Set(new TextDecoder().decode(help.stdout).match(/(?<=^\s*--)[\w-]+/gm));
  return WANTED.filter((flag) => known.has(flag.replace(/^--(no-)?/, "")));
}

/** The same, as arguments for `deno run`: one, or none. */
export async function v8Option(): Promise<string[]> {
  const flags = await v8Flags();
  return flags.length > 0 ? [`--v8-flags=${flags.join(",")}`] : [];
}

if (import.meta.main) console.log(...await v8Option());
