/** What the training loop is given: a stage's plan and data, and how to run and watch it. */
import { type Device, type Gpt, type GptConfig, InputError } from "@dinochat/core";
import type { Batch, BatchSource, CorpusOptions } from "@dinochat/data";
import type { Profile } from "./profiler.ts";
import type { StagePlan } from "./optimizer/plan.ts";
import type { Summary } from "./optimizer/summary.ts";
import type { Inputs, Source, StageCheckpoint } from "./run/run.ts";

export interface Stage {
  readonly source: Source;
  readonly config: GptConfig;
  readonly plan: StagePlan;
  /** Tokens in a row. */
  readonly length: number;
  readonly seed: number;
  /** The weights to start from. Default: random ones. */
  readonly parent?: StageCheckpoint;
  readonly inputs: Inputs;
  readonly data: { readonly description: string; readonly fingerprint: string };
  readonly paths: CorpusOptions;
  /** `state` is where an earlier start left off. */
  batches(state: unknown, model: Gpt): Promise<BatchSource>;
  validation?(maxTokens: number): AsyncIterable<Batch>;
}

export interface StepReport {
  readonly step: number;
  readonly steps: number;
  /** These are averaged over the last few steps. */
  readonly loss: number;
  readonly tokensPerSecond: number;
  readonly mfu: number;
  readonly secondsLeft: number;
}

export interface LoopOptions {
  readonly device: Device;
  /** Replace a stage that was trained on other settings or data. Default: refuse to. */
  readonly overwrite?: boolean;
  /** In steps; 0 for only at the end. Default: five times in the stage. */
  readonly evalEvery?: number;
  /** Targets in each validation but the last. */
  readonly evalTokens?: number;
  /** Also validate the last step on those targets, so that a curve of them reaches the end. */
  readonly sampleAtEnd?: boolean;
  /** In steps; 0 for only at the end. Default: every five minutes. */
  readonly saveEvery?: number;
  note?(text: string): void;
  /** Hears which weight got which optimizer, before the first step. */
  onOptimizer?(summary: Summary): void;
  onStep?(report: StepReport): void;
  /** Called as the steps begin. When its signal aborts, the loop saves and throws `Interrupted`. */
  watchForStop?(): { signal: AbortSignal } & Disposable;
  /** Time each kernel of a few steps, or of `profileSteps`, which is a step or a range: `10-12`. */
  readonly profile?: boolean;
  readonly profileSteps?: string;
  onProfile?(profile: Profile): void;
}

export interface TrainingResult {
  readonly backend: string;
  readonly step: number;
  /** Of the last step, in nats a token. */
  readonly loss: number;
  /** Null if the stage has no validation data. */
  readonly val_bpb: number | null;
  readonly tokens: number;
  readonly tokens_per_second: number;
  readonly flops_per_token: number;
  readonly mfu: number;
  readonly parameters: number;
  readonly seconds: number;
  readonly checkpoint: string;
}

export interface TrainingDetails {
  readonly device: string;
  readonly data: string;
}

/** The loop was asked to stop, and has saved its work. */
export class Interrupted extends Error {
  override name = "Interrupted";
}

/** A loss, a gradient or a weight was not finite. */
export class Diverged extends InputError {}

/** A few rows' worth gives the trend. */
export const DEFAULT_EVAL_TOKENS = 16_384;
/** For the final figure. It covers all of the built-in validation text, at any vocabulary. */
export const FINAL_EVAL_TOKENS = 2 ** 20;
