/** Stands in for the part of `@std/assert` that our tests use, where JSR cannot be reached. */

export class AssertionError extends Error {
  override name = "AssertionError";
}

// The `never[]` parameters accept any constructor.
type ErrorClass<E extends Error> = abstract new (...parameters: never[]) => E;

function show(value: unknown): string {
  return Deno.inspect(value, { depth: 8, iterableLimit: 200, strAbbreviateSize: 2000 });
}

function fail(problem: string, note?: string): never {
  throw new AssertionError(note ? `${problem}: ${note}` : problem);
}

/** Unlike node:assert, `@std/assert` lets 0 equal -0 and ignores a missing prototype. */
function equal(a: unknown, b: unknown): boolean {
  if (a === b || Object.is(a, b)) return true;
  if (typeof a !== "object" || typeof b !== "object" || a === null || b === null) return false;
  const kind = (value: object): unknown => Object.getPrototypeOf(value) ?? Object.prototype;
  if (kind(a) !== kind(b)) return false;
  if (a instanceof Date) return Object.is(Number(a), Number(b));
  if (a instanceof RegExp || a instanceof URL) return String(a) === String(b);
  if (a instanceof ArrayBuffer) return equal(new Uint8Array(a), new Uint8Array(b as ArrayBuffer));
  if (ArrayBuffer.isView(a) && !(a instanceof DataView)) {
    const [left, right] = [a as Float64Array, b as Float64Array];
    return left.length === right.length && left.every((value, i) => equal(value, right[i]));
  }
  if (a instanceof Map || a instanceof Set) {
    const [left, right] = [[...a], [...b as Iterable<unknown>]];
    return left.length === right.length &&
      left.every((entry, i) => equal(entry, right[i]) || right.some((x) => equal(entry, x)));
  }
  return [...new Set([...Reflect.ownKeys(a), ...Reflect.ownKeys(b)])].every((key) =>
    key in a && key in b && equal(Reflect.get(a, key), Reflect.get(b, key))
  );
}

export function assert(condition: unknown, note = ""): asserts condition {
  if (!condition) throw new AssertionError(note);
}

export function assertEquals<T>(actual: T, expected: T, note?: string): void {
  if (equal(actual, expected)) return;
  const problem = note ? `Values differ: ${note}` : "Values differ";
  fail(`${problem}\nactual:   ${show(actual)}\nexpected: ${show(expected)}`);
}

export function assertNotEquals<T>(actual: T, expected: T, note?: string): void {
  if (equal(actual, expected)) fail(`Both values are ${show(actual)}`, note);
}

export function assertStrictEquals<T>(
  actual: unknown,
  expected: T,
  note?: string,
): asserts actual is T {
  if (!Object.is(actual, expected)) fail(`${show(actual)} is not ${show(expected)} itself`, note);
}

export function assertAlmostEquals(
  actual: number,
  expected: number,
  tolerance?: number,
  note?: string,
): void {
  const limit = tolerance ?? (Number.isFinite(expected) ? Math.abs(expected * 1e-7) : 1e-7);
  if (Object.is(actual, expected) || Math.abs(actual - expected) <= limit) return;
  fail(`${actual} is not within ${limit} of ${expected}`, note);
}

export function assertStringIncludes(actual: string, expected: string, note?: string): void {
  if (!actual.includes(expected)) fail(`${show(actual)} lacks ${show(expected)}`, note);
}

export function assertMatch(actual: string, expected: RegExp, note?: string): void {
  if (!expected.test(actual)) fail(`${show(actual)} does not match ${expected}`, note);
}

export function assertLess<T>(actual: T, limit: T, note?: string): void {
  if (!(actual < limit)) fail(`Expected ${show(actual)} < ${show(limit)}`, note);
}

export function assertLessOrEqual<T>(actual: T, limit: T, note?: string): void {
  if (!(actual <= limit)) fail(`Expected ${show(actual)} <= ${show(limit)}`, note);
}

export function assertGreater<T>(actual: T, limit: T, note?: string): void {
  if (!(actual > limit)) fail(`Expected ${show(actual)} > ${show(limit)}`, note);
}

export function assertGreaterOrEqual<T>(actual: T, limit: T, note?: string): void {
  if (!(actual >= limit)) fail(`Expected ${show(actual)} >= ${show(limit)}`, note);
}

function checkError(
  error: unknown,
  type?: ErrorClass<Error> | string,
  text?: string,
  note?: string,
): unknown {
  if (typeof type !== "function") return error;
  if (!(error instanceof type)) fail(`Expected ${type.name}, not ${show(error)}`, note);
  if (text !== undefined) assertStringIncludes(error.message, text, note);
  return error;
}

export function assertThrows(action: () => unknown, note?: string): unknown;
export function assertThrows<E extends Error = Error>(
  action: () => unknown,
  type: ErrorClass<E>,
  text?: string,
  note?: string,
): E;
export function assertThrows(
  action: () => unknown,
  type?: ErrorClass<Error> | string,
  text?: string,
  note?: string,
): unknown {
  try {
    action();
  } catch (error) {
    return checkError(error, type, text, note);
  }
  fail("Nothing was thrown", typeof type === "string" ? type : note);
}

export function assertRejects(action: () => PromiseLike<unknown>, note?: string): Promise<unknown>;
export function assertRejects<E extends Error = Error>(
  action: () => PromiseLike<unknown>,
  type: ErrorClass<E>,
  text?: string,
  note?: string,
): Promise<E>;
export async function assertRejects(
  action: () => PromiseLike<unknown>,
  type?: ErrorClass<Error> | string,
  text?: string,
  note?: string,
): Promise<unknown> {
  let promise: PromiseLike<unknown>;
  try {
    promise = action();
  } catch (error) {
    fail(`Expected a rejection, but the call threw ${show(error)}`, note);
  }
  try {
    await promise;
  } catch (error) {
    return checkError(error, type, text, note);
  }
  fail("Nothing was rejected", typeof type === "string" ? type : note);
}
