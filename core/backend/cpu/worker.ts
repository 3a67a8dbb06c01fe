/** A worker thread: it learns of new kernels by message, and between messages serves the board. */
import { Blas } from "./blas.ts";
import { Board } from "./board.ts";

export interface Briefing {
  memory: WebAssembly.Memory;
  blasPath?: string;
  board: SharedArrayBuffer;
  modules: WebAssembly.Module[];
  scratch: number;
  epoch: number;
}

let board: Board | undefined;
const port = self as unknown as MessagePort;

port.onmessage = ({ data }: MessageEvent<Briefing>): void => {
  board ??= new Board(data.memory, data.blasPath ? new Blas(data.blasPath) : undefined, data.board);
  for (const module of data.modules) board.add(module);
  board.scratch = data.scratch;
  port.postMessage("ready");
  board.serve(data.epoch);
};
