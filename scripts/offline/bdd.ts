/** Stands in for the part of `@std/testing/bdd` that our tests use, where JSR cannot be reached. */

type Body = (context: Deno.TestContext) => void | Promise<void>;
type Hook = () => void | Promise<void>;
type Options = Omit<Deno.TestStepDefinition, "name" | "fn">;

interface Suite {
  before: Hook[];
  steps: Deno.TestStepDefinition[];
  after: Hook[];
}

/** The suite whose `describe` callback is running. */
let current: Suite | undefined;

function register(test: Deno.TestStepDefinition): void {
  if (current) current.steps.push(test);
  else Deno.test(test);
}

function openSuite(name: string, options: Options): Suite {
  const suite: Suite = { before: [], steps: [], after: [] };
  register({
    ...options,
    name,
    async fn(context: Deno.TestContext): Promise<void> {
      for (const hook of suite.before) await hook();
      try {
        for (const step of suite.steps) await context.step(step);
      } finally {
        for (const hook of suite.after) await hook();
      }
    },
  });
  return suite;
}

export function describe(name: string, ...rest: [() => void] | [Options, () => void]): void {
  const [options, declare] = rest.length === 1 ? [{}, rest[0]] : rest;
  const parent = current;
  current = openSuite(name, options);
  try {
    declare();
  } finally {
    current = parent;
  }
}

export function it(name: string, ...rest: [Body] | [Options, Body]): void {
  const [options, fn] = rest.length === 1 ? [{}, rest[0]] : rest;
  register({ ...options, name, fn });
}

/** Outside any `describe`, a hook opens one suite around the rest of the file. */
export function beforeAll(hook: Hook): void {
  (current ??= openSuite("global", {})).before.push(hook);
}

export function afterAll(hook: Hook): void {
  (current ??= openSuite("global", {})).after.push(hook);
}
