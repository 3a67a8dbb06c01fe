// Sums and maxima over a team of LANES neighbouring threads, in a fixed order.
// Every thread of the workgroup must call them together, and each gets its own team's result.

var<workgroup> teamValues: array<vec4f, THREADS>;

fn teamCombine(value: vec4f, largest: bool) -> vec4f {
  let lane = thread % LANES;
  teamValues[thread] = value;
  workgroupBarrier();
  for (var distance = LANES / 2; distance > 0; distance >>= 1) {
    if (lane < distance) {
      let mine = teamValues[thread];
      let other = teamValues[thread + distance];
      teamValues[thread] = select(mine + other, max(mine, other), largest);
    }
    workgroupBarrier();
  }
  let result = teamValues[thread - lane];
  workgroupBarrier();
  return result;
}

fn teamSum(value: vec4f) -> vec4f {
  return teamCombine(value, false);
}

fn teamMax(value: vec4f) -> vec4f {
  return teamCombine(value, true);
}
