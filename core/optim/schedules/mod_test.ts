import { assertAlmostEquals, assertEquals, assertThrows } from "@std/assert";
import originals from "../../../tests/fixtures/schedules/originals.json" with { type: "json" };
import { InputError } from "../../errors.ts";
import { scheduleFrom, schedules } from "./mod.ts";

for (const { original, config, values } of originals) {
  Deno.test(`${JSON.stringify(config)} matches ${original}, and survives JSON`, () => {
    const schedule = scheduleFrom(config);
    const rebuilt = scheduleFrom(JSON.parse(JSON.stringify(schedule.config)));
    values.forEach((value, step) => {
      // Keras computes in float32.
      assertAlmostEquals(schedule(step), value, 2e-8, `step ${step}`);
      assertEquals(rebuilt(step), schedule(step));
    });
  });
}

Deno.test("a ratio wins over steps, -1 is the run's length, and text is read as numbers", () => {
  const rate = scheduleFrom({
    type: "LinearWithWarmUpLR",
    learning_rate: "5.e-5",
    warmup_lr_init: "1e-5",
    warmup_ratio: "0.105",
    warmup_steps: "0",
    total_steps: "-1",
  }, 100);
  [[0, 1e-5], [5, 3e-5], [10, 5e-5], [55, 2.5e-5], [100, 0], [200, 0]].forEach(([step, value]) =>
    assertAlmostEquals(rate(step), value, 1e-15)
  );
  assertEquals(rate.config.totalSteps, 100);
});

Deno.test("layer-wise rates match the example in MindSpore Transformers' manual", () => {
  const baseLr = schedules.linear({ learningRate: 0.005, warmupSteps: 10, totalSteps: 20 });
  const rate = scheduleFrom(schedules.layerWise({ baseLr, lrScale: 0.5 }).config);
  assertAlmostEquals(rate(1), 0.00025, 1e-15);
  assertAlmostEquals(rate(15), 0.00125, 1e-15);
});

Deno.test("decays that end early stay at their ends", () => {
  const shared = { learningRate: 1, totalSteps: 100, decaySteps: 10 };
  assertEquals(schedules.polynomial({ ...shared, power: 0.5, lrEnd: 0.1 })(50), 0.1);
  assertEquals(schedules.cosine({ ...shared, lrEnd: 0.1 })(10), 0.1);
  const rate = schedules.constantWithCoolDown({
    ...shared,
    lrEnd1: 0.1,
    finalSteps: 5,
    lrEnd2: 0.01,
  });
  assertEquals([rate(14), rate(15)], [0.1, 0.01]);
});

Deno.test("a bad config is refused, by its key", () => {
  const cosine = { type: "cosine", learning_rate: 1, total_steps: 10 };
  const cases: [unknown, string][] = [
    ["cosine", "schedule must be a block"],
    [{ learning_rate: 1 }, "schedule.type is missing"],
    [{ type: "Cosign" }, 'schedule.type is "Cosign", which is no schedule'],
    [{ type: "cosine" }, "schedule.learning_rate is missing"],
    [{ ...cosine, warmup_step: 3 }, 'no key "warmup_step". Did you mean warmup_steps?'],
    [{ ...cosine, learningRate: 2 }, "is set twice"],
    [{ ...cosine, warmup_ratio: 1.5 }, "schedule.warmup_ratio must be at most 1"],
    [{ ...cosine, warmup_steps: 1.5 }, "must be a whole number"],
    [{ ...cosine, learning_rate: "0,1" }, "must be a number"],
    [{ ...cosine, total_steps: 0 }, "must be at least 1, or -1"],
    [{ ...cosine, total_steps: -1 }, "schedule.total_steps stands for the run's length"],
    [{ type: "linear", learning_rate: 1 }, "schedule.total_steps stands for the run's length"],
    [{ ...cosine, type: "polynomial", lr_end: 2 }, "schedule.lr_end must be at most the peak"],
    [{ ...cosine, type: "WarmUpStableDecayLR" }, "schedule.decay_start_ratio is missing"],
    [{ type: "PiecewiseConstantDecay", boundaries: [2], values: [1] }, "values must be 2 numbers"],
    [{ type: "layer_wise", lr_scale: 1, base_lr: { type: "sgdr" } }, "schedule.base_lr.base_lr"],
  ];
  for (const [config, message] of cases) {
    assertThrows(() => scheduleFrom(config), InputError, message);
  }
});
