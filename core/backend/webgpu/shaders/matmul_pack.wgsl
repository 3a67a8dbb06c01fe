// Copies an operand to a texture, as [batch, panels, depth, lines of a panel]: the order in which
// `matmul_texture.wgsl` reads it. One thread moves one block.

fn run(group: i32) {
  let item = group * THREADS + thread;
  if (item >= p.items) { return; }
  let line = 4 * item % p.panelLines;
  let rest = 4 * item / p.panelLines;
  let k = 4 * rest % p.depth;
  let panel = 4 * rest / p.depth;
  let block = block_a(panel / p.panels, panel % p.panels * p.panelLines + line, k);
  for (var s = 0; s < 4; s++) { // unroll
    store4_packed((panel * p.depth + k + s) * p.panelLines + line, 4, block[s]);
  }
}
