// rows[i] = table[indices[i]], for the window of the table that starts at row `p.firstRow`.
// A thread moves one quad. The first window also writes zeros to the rows that it does not hold.

fn run(group: i32) {
  let item = group * THREADS + thread;
  let i = item / p.quads;
  if (i >= p.count) { return; }
  let column = item % p.quads * 4;
  let row = i32(load_indices(i)) - p.firstRow;
  var value = vec4f();
  if (row >= 0 && row < p.tableRows) {
    value = load4_table(row * p.width + column, p.width - column);
  } else if (p.firstRow > 0) {
    return;
  }
  store4_rows(i * p.width + column, p.width - column, value);
}
