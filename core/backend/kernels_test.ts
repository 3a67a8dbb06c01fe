/** Both back ends against the float64 reference, and the promises of the `Backend` interface. */
import { assert, assertEquals } from "@std/assert";
import type { Buffer, View } from "./kernel.ts";
import { forEachBackend } from "./testing/backends.ts";
import { checkCase } from "./testing/case.ts";
import { CASES } from "./testing/cases.ts";
import { map } from "./testing/elementwise_cases.ts";

for (const [kind, cases] of Object.entries(CASES)) {
  forEachBackend(`${kind} matches the reference, with the same bits twice`, async (backend) => {
    const failures: string[] = [];
    for (const test of cases) {
      await checkCase(backend, test).catch((error: Error) => failures.push(error.message));
    }
    assert(failures.length === 0, failures.join("\n"));
  });
}

function whole(buffer: Buffer): View {
  return { buffer, offset: 0, shape: [buffer.length], strides: [1] };
}

forEachBackend("a new buffer is zeros, even after a dirty one is released", async (backend) => {
  const dirty = backend.allocate(5);
  backend.write(dirty, Float32Array.of(1, 2, 3, 4, 5));
  backend.release(dirty);
  assertEquals(await backend.read(backend.allocate(5)), new Float32Array(5));
});

forEachBackend("calls take effect in order", async (backend) => {
  const x = backend.allocate(3), y = backend.allocate(3);
  const step = await backend.prepare([
    map(["add", "x0", "x1"], [whole(x), whole(y)], whole(y)),
    map(["mul", "x0", 2], [whole(y)], whole(y)),
  ]);
  const data = Float32Array.of(1, 2, 3);
  backend.write(x, data);
  step.run();
  const first = backend.read(y);
  data.fill(10);
  backend.write(x, data.subarray(1));
  data.fill(-1);
  step.run();
  const second = backend.read(y);
  step.release();
  backend.release(y);
  assertEquals([...await first], [2, 4, 6]);
  assertEquals([...await second], [24, 28, 18]);
});

forEachBackend("profile runs each kernel once, and times it", async (backend) => {
  const x = backend.allocate(1);
  const increment = map(["add", "x0", 1], [whole(x)], whole(x));
  const times = await (await backend.prepare([increment, increment, increment])).profile();
  assertEquals(times.map((time) => time >= 0 && time < Infinity), [true, true, true]);
  assertEquals([...await backend.read(x)], [3]);
});
