/** Teams: `LANES` neighbouring threads that share one sum or maximum. */
import TEAM from "./shaders/team.wgsl" with { type: "text" };

/** A team of one needs no barrier, which is what makes it quick on a software adapter. */
const ALONE = `
fn teamSum(value: vec4f) -> vec4f { return value; }
fn teamMax(value: vec4f) -> vec4f { return value; }
`;

/** WGSL for `teamSum` and `teamMax`. The shader must have the constant `LANES`, a power of 2. */
export function teamCode(lanes: number): string {
  return lanes === 1 ? ALONE : TEAM;
}
