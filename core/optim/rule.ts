/** What an optimizer's rule is given. A rule is tensor maths, traced once for any back end. */
import type { Variable } from "../tensor/device.ts";
import type { Shape } from "../tensor/layout.ts";
import type { Tensor } from "../tensor/tensor.ts";

/** A number, or a function of the step, counted from 0. */
export type Schedule = number | ((step: number) => number);

export function valueAt(schedule: Schedule, step: number): number {
  return typeof schedule === "number" ? schedule : schedule(step);
}

export interface Trainee {
  readonly value: Variable;
  readonly gradient: Tensor;
  /** A variable that lasts from step to step, starts at zero, and is saved with the optimizer. */
  state(name: string, shape?: Shape): Variable;
}

/** Makes a scalar tensor that follows a schedule with no recompiling. */
export type ScalarMaker = (schedule: Schedule) => Tensor;

/** Assigns the next value of each trainee, and of its state. */
export type Rule = (trainees: readonly Trainee[], scalar: ScalarMaker) => void;
