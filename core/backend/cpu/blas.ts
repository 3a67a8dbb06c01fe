/** Finds a system BLAS, and calls its matrix product straight on the shared WebAssembly memory. */

/** Arguments as in `cblas_sgemm`, row-major, less `alpha`. Matrices are addresses in the memory. */
export type Gemm = (...args: bigint[]) => void;

const LIBRARIES: Partial<Record<typeof Deno.build.os, string[]>> = {
  darwin: ["/System/Library/Frameworks/Accelerate.framework/Accelerate"],
  linux: ["libopenblas.so.0", "libopenblas.so"],
  windows: ["libopenblas.dll"],
};

const SYMBOLS = {
  cblas_sgemm: {
    // deno-fmt-ignore
    parameters: [
      "i32", "i32", "i32", "i32", "i32", "i32", "f32",
      "usize", "i32", "usize", "i32", "f32", "usize", "i32",
    ],
    result: "void",
  },
  openblas_set_num_threads: { parameters: ["i32"], result: "void", optional: true },
  openblas_get_corename: { parameters: [], result: "pointer", optional: true },
  openblas_get_parallel: { parameters: [], result: "i32", optional: true },
} as const;

const ROW_MAJOR = 101;
export const AS_IS = 111;
export const TRANSPOSED = 112;
/** What an old OpenBLAS falls back to on a processor that it does not know: slower than ours. */
const FALLBACK_CORES = /katmai|prescott|core2|nehalem|opteron|barcelona|generic/i;

export class Blas {
  readonly #library: Deno.DynamicLibrary<typeof SYMBOLS>;

  /** Throws if there is no such library. */
  constructor(readonly path: string) {
    this.#library = Deno.dlopen(path, SYMBOLS);
  }

  /** A library that is worth using and gives right answers, if there is one and FFI is allowed. */
  static find(): Blas | undefined {
    if (Deno.permissions.querySync({ name: "ffi" }).state !== "granted") return undefined;
    for (const path of LIBRARIES[Deno.build.os] ?? []) {
      let blas: Blas;
      try {
        blas = new Blas(path);
      } catch {
        continue;
      }
      // Our threads each call it on a block of their own.
      blas.#library.symbols.openblas_set_num_threads?.(1);
      if (blas.#usable()) return blas;
    }
    return undefined;
  }

  get name(): string {
    const core = this.#library.symbols.openblas_get_corename?.();
    return core ? `OpenBLAS for ${Deno.UnsafePointerView.getCString(core)}` : "Accelerate's BLAS";
  }

  gemmOn(memory: WebAssembly.Memory): Gemm {
    // A shared memory never moves as it grows.
    const base = Deno.UnsafePointer.value(Deno.UnsafePointer.of(new Uint8Array(memory.buffer)));
    const { cblas_sgemm } = this.#library.symbols;
    return (...args) => {
      const [aForm, bForm, m, n, k, , aRow, , bRow, beta, , cRow] = args.map(Number);
      const [a, b, c] = [base + args[5], base + args[7], base + args[10]];
      cblas_sgemm(ROW_MAJOR, aForm, bForm, m, n, k, 1, a, aRow, b, bRow, beta, c, cRow);
    };
  }

  #usable(): boolean {
    // A build without threads may also be without the locks that calls from several threads need.
    if (FALLBACK_CORES.test(this.name) || this.#library.symbols.openblas_get_parallel?.() === 0) {
      return false;
    }
    // Old builds are known to go wrong on some new processors. Small whole numbers are exact.
    const n = 131;
    const memory = new WebAssembly.Memory({ initial: 4, maximum: 4, shared: true });
    const [a, c] = [0, 1].map((i) => new Float32Array(memory.buffer, 4 * i * n * n, n * n));
    a.forEach((_, i) => a[i] = (i * i) % 7 - 3);
    this.gemmOn(memory)(
      ...[AS_IS, TRANSPOSED, n, n, n, 0, n, 0, n, 0, c.byteOffset, n].map(BigInt),
    );
    return c.every((value, i) => {
      const [row, column] = [i - i % n, (i % n) * n];
      for (let j = 0; j < n; j++) value -= a[row + j] * a[column + j];
      return value === 0;
    });
  }
}
