/** The training loop of every stage: steps, with pauses to validate and to save. */
import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { type Gpt, modelCost, NotFiniteError, saveCheckpoint } from "@dinochat/core";
import type { Batch, BatchSource } from "@dinochat/data";
import { BpbMeter } from "@dinochat/eval";
import { measurePeak } from "./peak.ts";
import type { Profiler } from "./profiler.ts";
import { appendMetric, keepMetrics } from "./run/metrics.ts";
import { lineageOf, type Run, SOURCES, type StageCheckpoint } from "./run/run.ts";
import type { Settings } from "./run/settings.ts";
import { Speedometer } from "./speedometer.ts";
import {
  DEFAULT_EVAL_TOKENS,
  Diverged,
  FINAL_EVAL_TOKENS,
  Interrupted,
  type LoopOptions,
  type Stage,
  type TrainingDetails,
  type TrainingResult,
} from "./stage.ts";
import type { Trainer } from "./trainer.ts";

/** A stage that is ready for its next step. */
export interface Job {
  readonly run: Run;
  readonly stage: Stage;
  readonly settings: Settings;
  readonly machine: string;
  readonly model: Gpt;
  readonly trainer: Trainer;
  readonly batches: BatchSource;
  readonly saved?: StageCheckpoint;
  readonly profiler?: Profiler;
  readonly began: number;
}

/** A step that the device may still be working on. */
type Flight = Promise<{ step: number; loss: number; norm: number; endedAt: number }>;

const SAVE_MILLISECONDS = 5 * 60_000;
const VALIDATIONS = 5;
const LEAST_LOSS_SCALE = 2 ** -24;

export async function runLoop(job: Job, options: LoopOptions): Promise<TrainingResult> {
  const { model, stage: { validation, plan: { rows }, length } } = job;
  const meter = validation && await BpbMeter.create(model, job.run.tokenizer(), { rows, length });
  const loop = new Loop(job, options, await measurePeak(model.device), meter);
  await loop.train();
  return await loop.finish();
}

class Loop {
  readonly #folder: string;
  readonly #speed: Speedometer;
  #saved?: StageCheckpoint;
  #savedAt = performance.now();
  #sample?: Batch[];

  constructor(
    readonly job: Job,
    readonly options: LoopOptions,
    readonly peakFlops: number,
    readonly meter?: BpbMeter,
  ) {
    this.#folder = job.run.folderOf(job.stage.source);
    this.#saved = job.saved;
    this.#speed = new Speedometer(job.began, job.saved?.training.totals);
  }

  get #step(): number {
    return this.job.trainer.optimizer.steps;
  }

  async train(): Promise<void> {
    const { profiler, stage: { plan: { recipe: { steps } } } } = this.job;
    const { evalEvery = Math.ceil(steps / VALIDATIONS), saveEvery } = this.options;
    const every = (period: number): boolean => period > 0 && this.#step % period === 0;
    keepMetrics(
      this.#folder,
      ({ step, val_bpb }) => step <= this.#step && !(val_bpb && step === steps),
    );
    using watch = this.options.watchForStop?.();
    this.#speed.skip();

    let previous: Flight | undefined;
    while (this.#step < steps) {
      // The device has this step to work on while the last is read back and the next prepared.
      const batches = await this.#nextBatches();
      const launch = (): Flight => this.#launch(batches);
      const current = profiler?.around(this.#step + 1, launch) ?? launch();
      if (previous) this.#record(await previous);
      previous = current;
      // On the CPU nothing above really waits, and signals need a turn of the event loop.
      await setImmediate();
      if (this.job.trainer.maySkip && await this.#skipped(await current)) {
        previous = undefined;
        continue;
      }
      const profile = await profiler?.conclude(this.#step, join(this.#folder, "trace.json"));
      if (profile) this.options.onProfile?.(profile);

      const [last, stop] = [this.#step === steps, watch?.signal.aborted];
      const validate = every(evalEvery) && !last;
      const overdue = performance.now() - this.#savedAt > SAVE_MILLISECONDS;
      const save = last || stop || (saveEvery === undefined ? overdue : every(saveEvery));
      if (!validate && !save) continue;
      this.#record(await current);
      previous = undefined;
      if (validate) await this.#validate(await this.#validationSample());
      if (save) await this.#save();
      if (stop) throw new Interrupted(`Stopped and saved at step ${this.#step} of ${steps}.`);
      this.#speed.skip();
    }
  }

  /** Takes the final validation, and stores the stage's result. */
  async finish(): Promise<TrainingResult> {
    const { run, stage, settings, model: { device, config } } = this.job;
    const maxTokens = Math.max(FINAL_EVAL_TOKENS, this.options.evalTokens ?? 0);
    if (this.options.sampleAtEnd) await this.#validate(await this.#validationSample());
    if (stage.validation) this.options.note?.("Saved. Taking the final validation.");
    const bpb = await this.#validate(stage.validation?.(maxTokens));
    const { loss, seconds, stepSeconds } = this.#speed.totals;
    const { parameters, flopsPerToken } = modelCost(config);
    const tokens = this.#step * stage.plan.tokensPerStep;
    const result: TrainingResult = {
      backend: device.name,
      step: this.#step,
      loss,
      val_bpb: bpb ?? null,
      tokens,
      tokens_per_second: tokens / stepSeconds,
      flops_per_token: flopsPerToken,
      mfu: this.#mfu(tokens / stepSeconds),
      parameters,
      seconds,
      checkpoint: this.#saved!.path,
    };
    const inputs = lineageOf(stage.source, this.#saved!);
    const details: TrainingDetails = { device: this.job.machine, data: stage.data.description };
    run.saveOutcome(SOURCES[stage.source], { settings, inputs, seconds, result, details });
    return result;
  }

  async #nextBatches(): Promise<Batch[]> {
    const batches: Batch[] = [];
    while (batches.length < this.job.stage.plan.microBatches) {
      batches.push(await this.job.batches.next());
    }
    return batches;
  }

  #launch(batches: readonly Batch[]): Flight {
    const { trainer } = this.job;
    const step = this.#step + 1;
    const taken = trainer.step(batches);
    const readNorm = (): Promise<Float32Array> =>
      trainer.optimizer.program.outputs.gradientNorm.read();
    const readings = [taken, trainer.maySkip ? taken.then(readNorm) : readNorm()] as const;
    const flight = Promise.all(readings).then(([loss, [norm]]) => (
      { step, loss, norm, endedAt: performance.now() }
    ));
    // If the step before it fails, nothing will wait for this one.
    flight.catch(() => {});
    return flight;
  }

  /** Whether the scaled gradients overflowed, so that the step is to be taken again on new data. */
  async #skipped({ step, loss }: Awaited<Flight>): Promise<boolean> {
    if (this.#step === step) return false;
    const scale = await this.job.trainer.optimizer.lossScale();
    if (!Number.isFinite(loss)) throw this.#diverged(step, `the loss is ${loss}`);
    if (scale < LEAST_LOSS_SCALE) throw this.#diverged(step, "the gradients overflow at any scale");
    appendMetric(this.#folder, { step, skipped: 1, loss_scale: scale });
    this.options.note?.(
      `Skipped a batch at step ${step}: its gradients overflowed. The loss scale is now ${scale}.`,
    );
    return true;
  }

  #record({ step, loss, norm, endedAt }: Awaited<Flight>): void {
    if (!Number.isFinite(loss)) throw this.#diverged(step, `the loss is ${loss}`);
    if (!Number.isFinite(norm)) throw this.#diverged(step, `the gradients' norm is ${norm}`);
    const { recipe, tokensPerStep } = this.job.stage.plan;
    const speed = this.#speed;
    const rate = tokensPerStep / speed.lap(loss, endedAt);
    appendMetric(this.#folder, {
      step,
      loss,
      grad_norm: norm,
      lr_factor: this.job.trainer.rateFactor(step - 1),
      tokens_per_second: Math.round(rate),
      mfu: Number(this.#mfu(rate).toPrecision(3)),
    });
    const tokensPerSecond = tokensPerStep / speed.stepSeconds;
    this.options.onStep?.({
      step,
      steps: recipe.steps,
      loss: speed.loss,
      tokensPerSecond,
      mfu: this.#mfu(tokensPerSecond),
      secondsLeft: (recipe.steps - step) * speed.stepSeconds,
    });
  }

  #mfu(tokensPerSecond: number): number {
    const { config, length } = this.job.stage;
    const { flopsPerToken } = modelCost({ ...config, maxSeqLen: length });
    return tokensPerSecond * flopsPerToken / this.peakFlops;
  }

  /** Tokenized once: the validation text may be far longer than the sample. */
  async #validationSample(): Promise<Batch[] | undefined> {
    const { evalTokens = DEFAULT_EVAL_TOKENS } = this.options;
    const { validation } = this.job.stage;
    return this.#sample ??= validation && await Array.fromAsync(validation(evalTokens));
  }

  async #validate(batches?: AsyncIterable<Batch> | Batch[]): Promise<number | undefined> {
    if (!this.meter || !batches) return undefined;
    const { bpb, tokens } = await this.job.trainer.optimizer.withEvaluationWeights(() =>
      this.meter!.measure(batches)
    );
    if (!Number.isFinite(bpb)) throw this.#diverged(this.#step, `the validation loss is ${bpb}`);
    appendMetric(this.#folder, { step: this.#step, val_bpb: bpb });
    this.options.note?.(
      `Step ${this.#step}: ${bpb.toFixed(4)} bits per byte on ${tokens.toLocaleString("en")} ` +
        "validation tokens.",
    );
    return bpb;
  }

  async #save(): Promise<void> {
    const { model, trainer: { optimizer }, stage, settings, machine, batches } = this.job;
    const { inputs, paths, length, plan: { recipe } } = stage;
    const [data, totals] = [batches.state(), this.#speed.totals];
    const training = { settings, inputs, recipe, length, paths, data, machine, totals };
    try {
      this.#saved = await saveCheckpoint(this.#folder, { model, optimizer, training });
    } catch (error) {
      throw error instanceof NotFiniteError ? this.#diverged(this.#step, error.message) : error;
    }
    this.#savedAt = performance.now();
  }

  #diverged(step: number, symptom: string): Diverged {
    const kept = this.#saved
      ? `The checkpoint of step ${this.#saved.step} is untouched; add --overwrite to replace it.`
      : "Nothing was saved.";
    return new Diverged(
      `Training diverged at step ${step}: ${symptom}. Lower the learning rates (--lr-scale), or ` +
        `raise --warmup-steps. ${kept}`,
    );
  }
}
