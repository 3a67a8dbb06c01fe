/** The output head and its loss, a chunk of rows at a time: the logits are never whole in memory. */
import { crossEntropy, linear, matmul } from "../tensor/primitives.ts";
import { concat, type Tensor } from "../tensor/tensor.ts";

export interface Head {
  /** [vocabulary, width] */
  readonly weight: Tensor;
  readonly cap: number;
  readonly chunkRows: number;
}

/** The loss of each row of `x` [n, width], in nats; 0 for a negative target. No gradient. */
export function tokenLosses(head: Head, x: Tensor, targets: Tensor): Tensor {
  const losses = chunksOf(head, x).map((rows) =>
    crossEntropy(linear(rows(x), head.weight), rows(targets), head).losses
  );
  return concat(losses, 0);
}

/**
 * The sum of the losses under `weights` [n]. Each chunk's gradients are made along with its loss,
 * while its logits are at hand, so the backward pass has only to scale them.
 */
export function weightedLoss(head: Head, x: Tensor, targets: Tensor, weights: Tensor): Tensor {
  const losses: Tensor[] = [];
  const dX: Tensor[] = [];
  let dWeight: Tensor | undefined;
  for (const rows of chunksOf(head, x)) {
    const logits = linear(rows(x), head.weight);
    const chunk = crossEntropy(logits, rows(targets), { cap: head.cap, weights: rows(weights) });
    losses.push(chunk.losses);
    dX.push(matmul(chunk.dLogits!, head.weight));
    const part = matmul(chunk.dLogits!.transpose(), rows(x));
    dWeight = dWeight?.add(part) ?? part;
  }
  return concat(losses, 0).mul(weights).sum().withGradient(
    [head.weight, (g) => dWeight!.mul(g)],
    [x, (g) => concat(dX, 0).mul(g)],
  );
}

/** For each chunk, the function that takes its rows from a tensor. */
function chunksOf({ chunkRows }: Head, { shape: [n] }: Tensor): ((all: Tensor) => Tensor)[] {
  const count = Math.ceil(n / chunkRows);
  const length = Math.ceil(n / count);
  return Array.from(
    { length: Math.ceil(n / length) },
    (_, i) => (all) => all.slice(0, i * length, Math.min(n, (i + 1) * length)),
  );
}
