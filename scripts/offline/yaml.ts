/** Stands in for the part of `@std/yaml` that we use, where JSR cannot be reached. */

// The version is inline so that only those who need this file download the package.
// deno-lint-ignore no-import-prefix
import { parseDocument, visit } from "npm:yaml@2.9.1";

export interface ParseOptions {
  /** `failsafe` leaves every scalar as text. */
  schema?: "failsafe" | "core";
}

/** Parses one document. Throws a `SyntaxError` that names the line and column. */
export function parse(content: string, { schema = "core" }: ParseOptions = {}): unknown {
  const document = parseDocument(content, { schema, logLevel: "error" });
  const [problem] = [...document.errors, ...document.warnings];
  if (problem) throw new SyntaxError(problem.message);
  // `@std/yaml` reads a missing value as null under every schema.
  visit(document, {
    Scalar(_key, scalar): void {
      if (scalar.type === "PLAIN" && scalar.source === "") scalar.value = null;
    },
  });
  return document.toJS();
}
