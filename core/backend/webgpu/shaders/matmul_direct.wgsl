// A matmul with no barriers, which loads straight into registers and leaves reuse to the cache.
// It suits small products, and GPUs whose workgroup memory is no faster than their cache.

fn run(group: i32) {
  let corner = cornerOf(group);
  if (isMirrored(corner)) { return; }
  for (var k = 0; k < p.k; k += 4) {
    var a: array<array<vec4f, ROWS>, 4>;
    var b: array<array<vec4f, COLUMNS>, 4>;
    for (var i = 0; i < ROWS; i++) { // unroll
      let block = block_a(corner.batch, corner.row + 4 * rowQuad(i), k);
      for (var s = 0; s < 4; s++) { // unroll
        a[s][i] = block[s];
      }
    }
    for (var j = 0; j < COLUMNS; j++) { // unroll
      let block = block_b(corner.batch, corner.column + 4 * columnQuad(j), k);
      for (var s = 0; s < 4; s++) { // unroll
        b[s][j] = block[s];
      }
    }
    for (var s = 0; s < 4; s++) { // unroll
      multiplyAdd(a[s], b[s]);
    }
  }
  storeTile(corner);
}
