/** Runs the programs that the checks need. */
import { fileURLToPath } from "node:url";

/** The path of a file in this folder. */
export function beside(name: string): string {
  return fileURLToPath(new URL(name, import.meta.url));
}

/** The program's standard output. Throws, with its standard error, if it fails. */
export async function outputOf(program: string, args: string[]): Promise<string> {
  const { success, stdout, stderr } = await new Deno.Command(program, { args }).output();
  const decoder = new TextDecoder();
  if (!success) throw new Error(`${program} failed:\n${decoder.decode(stderr)}`);
  return decoder.decode(stdout);
}
