/** Turns the paths that a user gives into an ordered list of files. */

import { extname, join } from "node:path";
import { DataError } from "../error.ts";

export interface Listing {
  /** In the order given; a folder's files by name. A file that is reached twice is listed once. */
  files: string[];
  /** How many files inside folders were passed over for their extension. */
  skipped: number;
}

export function extensionOf(path: string): string {
  return extname(path).toLowerCase();
}

/** Rewords a failure of the file system for the user. */
export function unreadable(path: string, cause: unknown): DataError {
  const problem = cause instanceof Deno.errors.NotFound
    ? "no such file or folder. Check the path."
    : `cannot be read (${(cause as Error).message}). Check the path and its permissions.`;
  return new DataError(`${path}: ${problem}`, { cause });
}

/** Lists the files with one of `extensions`, leaving out hidden entries and `node_modules`. */
export async function listFiles(paths: string[], extensions: string[]): Promise<Listing> {
  const listing: Listing = { files: [], skipped: 0 };
  const visited = new Set<string>();
  const wanted = (path: string): boolean => extensions.includes(extensionOf(path));

  /** Returns whether there is a wanted file at or under `path`. */
  async function visit(path: string, parents: string[]): Promise<boolean> {
    const { realPath, isFile, children } = await inspect(path);
    if (children) {
      if (parents.includes(realPath)) return false; // A link back to a folder above.
      let found = false;
      for (const child of children) {
        if (await visit(join(path, child), [...parents, realPath])) found = true;
      }
      return found;
    }
    if (!isFile || !wanted(path)) {
      listing.skipped++;
      return false;
    }
    if (!visited.has(realPath)) listing.files.push(path);
    visited.add(realPath);
    return true;
  }

  for (const path of paths) {
    if (await visit(path, [])) continue;
    const formats = extensions.join(", ");
    throw new DataError(
      (await inspect(path)).children
        ? `${path}: this folder has no file in a supported format (${formats}). Add some, or name another folder.`
        : `${path}: not a file in a supported format (${formats}). Convert it, or rename it if it is one already.`,
    );
  }
  return listing;
}

async function inspect(
  path: string,
): Promise<{ realPath: string; isFile: boolean; children?: string[] }> {
  try {
    const { isFile, isDirectory } = await Deno.stat(path);
    const realPath = await Deno.realPath(path);
    if (!isDirectory) return { realPath, isFile };
    const children = (await Array.fromAsync(Deno.readDir(path), (entry) => entry.name))
      .filter((name) => !name.startsWith(".") && name !== "node_modules")
      .sort();
    return { realPath, isFile, children };
  } catch (error) {
    throw unreadable(path, error);
  }
}
