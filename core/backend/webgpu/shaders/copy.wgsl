// Copies an array, a quad for each thread.

fn run(group: i32) {
  let at = 4 * (group * THREADS + thread);
  store4_copy(at, p.length - at, load4_original(at, p.length - at));
}
