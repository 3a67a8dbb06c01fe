/**
 * Remembers the fastest variant by adapter and shape, in a JSON file:
 * `{ "version": 1, "adapters": { ADAPTER: { SHAPE: VARIANT } } }`.
 *
 * It only saves time. A file that is missing, damaged or cannot be written is no error.
 */

/** Raise it when the format changes, or the variants do enough to be worth timing again. */
const VERSION = 1;

/** In the user's cache folder; `null` if there is none, or no permission to look for it. */
export function defaultTuningFile(): string | null {
  if (globalThis.Deno?.permissions.querySync({ name: "env" }).state !== "granted") return null;
  const under = (variable: string, path = "") =>
    Deno.env.get(variable) && Deno.env.get(variable) + path;
  const folder = Deno.build.os === "windows" ? under("LOCALAPPDATA") : under("XDG_CACHE_HOME") ||
    under("HOME", Deno.build.os === "darwin" ? "/Library/Caches" : "/.cache");
  return folder ? `${folder}/dinochat/webgpu_tuning.json` : null;
}

export class TuningCache {
  #choices?: Record<string, unknown>;

  constructor(private readonly file: string | null, private readonly adapter: string) {}

  /** Whatever the file says: the caller checks it. */
  get(shape: string): unknown {
    this.#choices ??= asRecord(this.#readAdapters()[this.adapter]);
    return this.#choices[shape];
  }

  set(shape: string, variant: string): void {
    // Read again, to keep what other processes have added.
    const adapters = this.#readAdapters();
    this.#choices = { ...asRecord(adapters[this.adapter]), ...this.#choices, [shape]: variant };
    if (this.file === null) return;
    const contents = { version: VERSION, adapters: { ...adapters, [this.adapter]: this.#choices } };
    const draft = `${this.file}.${Deno.pid}.tmp`;
    try {
      Deno.mkdirSync(this.file.replace(/[^/\\]*$/, "") || ".", { recursive: true });
      Deno.writeTextFileSync(draft, JSON.stringify(contents, null, 2) + "\n");
      try {
        Deno.renameSync(draft, this.file);
      } catch {
        Deno.removeSync(draft);
      }
    } catch {
      // The choice still holds for this process.
    }
  }

  #readAdapters(): Record<string, unknown> {
    if (this.file === null) return {};
    try {
      const { version, adapters } = asRecord(JSON.parse(Deno.readTextFileSync(this.file)));
      return version === VERSION ? asRecord(adapters) : {};
    } catch {
      return {};
    }
  }
}

function asRecord(value: unknown): Record<string, unknown> {
  return typeof value === "object" && !Array.isArray(value) ? { ...value } : {};
}
