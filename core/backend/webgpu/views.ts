/** Arithmetic on views. */
import type { View } from "../kernel.ts";
import type { Binding } from "./plan.ts";

/** The addresses `[low, high)` that hold the view's elements. */
export function extentOf({ offset, shape, strides }: View): [low: number, high: number] {
  let low = offset, high = offset + 1;
  shape.forEach((size, axis) => {
    const reach = (size - 1) * strides[axis];
    if (reach < 0) low += reach;
    else high += reach;
  });
  return [low, high];
}

export function spanOf(view: View): number {
  const [low, high] = extentOf(view);
  return high - low;
}

export function slice(view: View, axis: number, start: number, end: number): View {
  const offset = view.offset + start * view.strides[axis];
  return { ...view, offset, shape: view.shape.with(axis, end - start) };
}

/** Whether the view can be walked along `axis` in whole, aligned groups of four floats. */
export function hasQuads({ offset, shape, strides }: View, axis = shape.length - 1): boolean {
  return offset % 4 === 0 && shape[axis] % 4 === 0 && strides[axis] === 1 &&
    strides.every((stride, other) => other === axis || shape[other] === 1 || stride % 4 === 0);
}

/** A binding for a shader that walks the view's rows with `load4` and `store4` alone. */
export function byQuads(view: View, writable = false): Binding {
  return { view, writable, quads: hasQuads(view) };
}
