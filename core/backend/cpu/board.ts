/**
 * The board: a few shared integers on which the main thread posts a step, and from which every
 * thread, the main one too, takes tasks until none are left.
 */
import type { Blas, Gemm } from "./blas.ts";

/** One task of a compiled step, given a thread's scratch memory and a table of addresses. */
export type Task = (scratch: number, task: number, addresses: number) => void;

const TICKETS = 0;
const EPOCH = 1;
const SLEEPERS = 2;
const BELL = 3;
// On cache lines of their own, apart from the one that idle threads poll.
const UNFINISHED = 16;
const FAILED = 17;
const MODULE = 32;
const TASKS = 33;
/** A float64, over two cells. */
const ADDRESSES = 34;
const BOARD_INTEGERS = 48;

/** About 0.1 ms. Steps follow each other faster than a sleeping thread wakes. */
const SPINS = 20_000;

export class Board {
  readonly #cells: Int32Array;
  readonly #addresses: Float64Array;
  readonly #gemm: Gemm;
  readonly #tasks: Task[] = [];
  scratch = 0;

  constructor(
    readonly memory: WebAssembly.Memory,
    readonly blas?: Blas,
    readonly shared: SharedArrayBuffer = new SharedArrayBuffer(4 * BOARD_INTEGERS),
  ) {
    this.#cells = new Int32Array(shared);
    this.#addresses = new Float64Array(shared, 4 * ADDRESSES, 1);
    this.#gemm = blas?.gemmOn(memory) ?? (() => {
      throw new Error("No BLAS is open.");
    });
  }

  /** Every thread adds the same modules in the same order, so an index names one everywhere. */
  add(module: WebAssembly.Module): number {
    const env = { memory: this.memory, gemm: this.#gemm };
    const { exports } = new WebAssembly.Instance(module, { env });
    return this.#tasks.push(exports.run as Task) - 1;
  }

  /** On the main thread: returns when all of a step's tasks are done. */
  run(module: number, addresses: number, tasks: number): void {
    if (tasks === 1) return this.#tasks[module](this.scratch, 0, addresses);
    const cells = this.#cells;
    cells[MODULE] = module;
    this.#addresses[0] = addresses;
    cells[TASKS] = cells[UNFINISHED] = tasks;
    Atomics.store(cells, TICKETS, tasks);
    if (Atomics.load(cells, SLEEPERS) > 0) this.#ring();

    while (this.#takeTask());
    for (let spins = 0, left; (left = Atomics.load(cells, UNFINISHED)) > 0; spins++) {
      if (spins > SPINS) Atomics.wait(cells, UNFINISHED, left);
    }
    if (Atomics.exchange(cells, FAILED, 0)) throw new Error("A CPU kernel failed.");
  }

  /** On the main thread: sends the workers back to their messages, and gives the new epoch. */
  recall(): number {
    const epoch = Atomics.add(this.#cells, EPOCH, 1) + 1;
    this.#ring();
    return epoch;
  }

  /** On a worker: takes tasks until the epoch is over. */
  serve(epoch: number): void {
    const cells = this.#cells;
    for (let idle = 0; Atomics.load(cells, EPOCH) === epoch; idle++) {
      if (this.#takeTask()) idle = 0;
      if (idle < SPINS) continue;
      // Look once more after signing up: either we see the news, or its sender sees us and rings.
      const bell = Atomics.load(cells, BELL);
      Atomics.add(cells, SLEEPERS, 1);
      const quiet = Atomics.load(cells, TICKETS) === 0 && Atomics.load(cells, EPOCH) === epoch;
      if (quiet) Atomics.wait(cells, BELL, bell);
      Atomics.sub(cells, SLEEPERS, 1);
      idle = 0;
    }
  }

  #ring(): void {
    Atomics.add(this.#cells, BELL, 1);
    Atomics.notify(this.#cells, BELL);
  }

  /** Whether there was a task to try for. */
  #takeTask(): boolean {
    const cells = this.#cells;
    const ticket = Atomics.load(cells, TICKETS);
    if (ticket === 0) return false;
    if (Atomics.compareExchange(cells, TICKETS, ticket, ticket - 1) !== ticket) return true;
    // The step cannot change while we hold one of its tickets.
    try {
      this.#tasks[cells[MODULE]](this.scratch, cells[TASKS] - ticket, this.#addresses[0]);
    } catch (error) {
      console.error(error);
      Atomics.store(cells, FAILED, 1);
    }
    if (Atomics.sub(cells, UNFINISHED, 1) === 1) Atomics.notify(cells, UNFINISHED);
    return true;
  }
}
