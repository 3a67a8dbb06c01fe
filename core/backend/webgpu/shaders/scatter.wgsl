// table[indices[i]] = rows[i], for the window of the table that starts at row `p.firstRow`.
// A thread moves one quad.

fn run(group: i32) {
  let item = group * THREADS + thread;
  let i = item / p.quads;
  if (i >= p.count) { return; }
  let column = item % p.quads * 4;
  let row = i32(load_indices(i)) - p.firstRow;
  if (row < 0 || row >= p.tableRows) { return; }
  let count = p.width - column;
  store4_table(row * p.width + column, count, load4_rows(i * p.width + column, count));
}
