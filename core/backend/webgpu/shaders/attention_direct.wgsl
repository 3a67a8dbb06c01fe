// Streams rows straight into registers, with no barrier, for software adapters.
// TILE and LANES are 1.

var<private> stagedA: array<vec4f, PART>;
var<private> stagedB: array<vec4f, PART>;
var<private> offeredDots: vec2f;

fn stage(row: i32, step: i32, count: i32) {
  for (var d = 0; d < PART; d++) { // unroll
    stagedA[d] = load4_a(row * SIZE + 4 * d, SIZE - 4 * d);
    stagedB[d] = load4_b(row * SIZE + 4 * d, SIZE - 4 * d);
  }
}

fn streamedA(t: i32, d: i32) -> vec4f { return stagedA[d]; }
fn streamedB(t: i32, d: i32) -> vec4f { return stagedB[d]; }

fn offerDots(t: i32, dots: vec2f) { offeredDots = dots; }
fn exchangeDots() {}
fn wholeDots(t: i32) -> vec2f { return offeredDots; }
