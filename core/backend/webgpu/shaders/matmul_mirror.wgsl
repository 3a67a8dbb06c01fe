// Copies the upper triangle of each square matrix in `c` to its lower one.

fn run(group: i32) {
  let item = group * THREADS + thread;
  let column = item % p.n;
  let row = item / p.n % p.n;
  if (item >= p.items || row <= column) { return; }
  let start = item / p.n / p.n * p.batchStride_c;
  store_c(start + row * p.stride_c + column, load_c(start + column * p.stride_c + row));
}
