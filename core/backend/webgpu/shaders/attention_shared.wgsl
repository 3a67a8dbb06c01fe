// Streams rows through workgroup memory: one coalesced load serves every owner.

const ROW_QUADS = PART * LANES;

var<workgroup> stagedA: array<array<vec4f, ROW_QUADS>, TILE>;
var<workgroup> stagedB: array<array<vec4f, ROW_QUADS>, TILE>;
var<workgroup> partialDots: array<array<vec2f, THREADS>, TILE>;

fn stage(row: i32, step: i32, count: i32) {
  workgroupBarrier();
  for (var index = thread; index < count * ROW_QUADS; index += THREADS) {
    let t = index / ROW_QUADS;
    let quad = index % ROW_QUADS;
    let at = (row + t * step) * SIZE + 4 * quad;
    stagedA[t][quad] = load4_a(at, SIZE - 4 * quad);
    stagedB[t][quad] = load4_b(at, SIZE - 4 * quad);
  }
  workgroupBarrier();
}

fn streamedA(t: i32, d: i32) -> vec4f { return stagedA[t][columnOf(d) / 4]; }
fn streamedB(t: i32, d: i32) -> vec4f { return stagedB[t][columnOf(d) / 4]; }

fn offerDots(t: i32, dots: vec2f) { partialDots[t][thread] = dots; }
fn exchangeDots() { workgroupBarrier(); }

fn wholeDots(t: i32) -> vec2f {
  var dots = vec2f();
  for (var lane = 0; lane < LANES; lane++) { // unroll
    dots += partialDots[t][thread - thread % LANES + lane];
  }
  return dots;
}
