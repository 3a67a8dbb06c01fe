/** Decides whether a stage starts, continues or is done, and sets its model up accordingly. */
import { Gpt, listCheckpoints, loadModel, restoreOptimizer, storage } from "@dinochat/core";
import { type Job, runLoop } from "./loop.ts";
import { Profiler } from "./profiler.ts";
import { blockSettings } from "./optimizer/summary.ts";
import { type Run, SOURCES, type StageCheckpoint } from "./run/run.ts";
import { changesBetween, refuseChanges, type Settings, toSettings } from "./run/settings.ts";
import type { LoopOptions, Stage, TrainingResult } from "./stage.ts";
import { Trainer } from "./trainer.ts";

/** `began` is when the stage's own preparations did, by `performance.now`. */
export async function trainStage(
  run: Run,
  stage: Stage,
  options: LoopOptions,
  began: number,
): Promise<TrainingResult> {
  const { source, plan: { recipe, rows }, length } = stage;
  const { device, note } = options;
  const profiling = options.profile || options.profileSteps !== undefined;
  const settings = settingsOf(stage);
  const saved = findResumable(run, stage, settings, options);
  const done = saved && run.outcome<TrainingResult>(SOURCES[source]);
  if (saved && done) {
    note?.(`${SOURCES[source]} is already done.`);
    if (profiling) note?.("No step is left to profile. Use another --dir.");
    return { ...done.result, checkpoint: saved.path };
  }

  const profiler = profiling
    ? new Profiler(device, options.profileSteps, saved?.step ?? 0, recipe.steps)
    : undefined;
  const start = saved ?? stage.parent;
  const model = start
    ? loadModel(device, start)
    : new Gpt(device, stage.config).initialize(stage.seed);
  const batches = await stage.batches(saved?.training.data, model);
  const trainer = await Trainer.create(model, recipe, { rows, length });
  options.onOptimizer?.(stage.plan.summary);
  if (trainer.optimizer.settings.qkClipThreshold !== 0) {
    const effect = trainer.optimizer.needsLogits
      ? "rescales weights, but not logits"
      : "never acts";
    note?.(
      `QK-norm keeps attention logits under ${model.logitBound.toFixed(1)}, so QK-clip ${effect}.`,
    );
  }
  const machine = `${device.name}: ${device.backend.description}, --device-batch-size ${rows}`;
  if (saved) {
    restoreOptimizer(trainer.optimizer, saved);
    note?.(`Continuing from step ${saved.step} of ${recipe.steps}.`);
    if (saved.training.machine !== machine) {
      note?.(`It last ran on ${saved.training.machine}, so rounding will differ from here on.`);
    }
  } else {
    // Only now, when nothing is left that could refuse the new work.
    storage.remove(run.outcomePath(SOURCES[source]));
    discard(run.folderOf(source));
  }
  const job: Job = {
    run,
    stage,
    settings,
    machine,
    model,
    trainer,
    batches,
    saved,
    profiler,
    began,
  };
  return await runLoop(job, options);
}

/** Removes our own files alone, the oldest first, so that a kill never uncovers an older state. */
function discard(folder: string): void {
  for (const path of listCheckpoints(folder).reverse()) storage.remove(path);
}

export function settingsOf({ config, plan, length, seed, data }: Stage): Settings {
  const { steps, optimizer, custom: _, ...rates } = plan.recipe;
  const flags = toSettings({
    data: data.fingerprint,
    ...config,
    maxSeqLen: length,
    seed,
    totalBatchSize: plan.tokensPerStep,
    numIterations: steps,
    optimizer,
    ...rates,
  });
  return { ...flags, ...blockSettings(plan.recipe) };
}

/** The checkpoint to continue from, or undefined to start afresh. */
export function findResumable(
  run: Run,
  { source, inputs }: Stage,
  settings: Settings,
  { overwrite, note }: Pick<LoopOptions, "overwrite" | "note">,
): StageCheckpoint | undefined {
  const saved = run.latest(source);
  if (!saved) return undefined;
  const { training } = saved;
  const changes = changesBetween(
    { ...training.inputs, ...training.settings },
    { ...inputs, ...settings },
  );
  if (changes.length === 0) return saved;
  if (!overwrite) refuseChanges(run.folderOf(source), changes);
  note?.(`The ${source} model will be replaced when training starts: ${changes[0]}.`);
  return undefined;
}
