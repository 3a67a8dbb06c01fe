/** Supervised fine-tuning: the base model learns the assistant's side of conversations. */
import { InputError } from "@dinochat/core";
import {
  type Batch,
  builtinConversations,
  conversationBatches,
  readConversations,
} from "@dinochat/data";
import { type Conversation, renderConversation, type Tokenizer } from "@dinochat/tokenizer";
import { matrixOptimizer, planStage, type StageChoices } from "../optimizer/plan.ts";
import { trainStage } from "../resume.ts";
import { lineageOf, type Run } from "../run/run.ts";
import { fingerprint } from "../run/settings.ts";
import type { LoopOptions, Stage, TrainingResult } from "../stage.ts";
import { absolute, count } from "./_private.ts";

export interface SftOptions
  extends LoopOptions, Omit<StageChoices, "targetFlops" | "targetParamDataRatio"> {
  /** JSONL files. Default: generated conversations. */
  readonly data?: string[];
  readonly valData?: string[];
  /** Passes over `data`, unless `numIterations` is given. */
  readonly epochs?: number;
  /** Tokens in a row. Default: the model's context. */
  readonly maxSeqLen?: number;
  readonly seed: number;
}

type Conversations = () => AsyncIterable<Conversation> | Iterable<Conversation>;
type Shape = { rows: number; length: number; seed: number };

/** A small file gets `leastSteps`, since three passes over it could be a single step. */
const DEFAULTS = { generatedSteps: 300, epochs: 3, leastSteps: 30, lrScale: 0.8, weightDecay: 0 };
/** Conversations are generated in lots, so that memory does not grow with the run. */
const LOT = 1000;
/** Half a million conversations say all that the generator has to; a longer run repeats them. */
const MAX_LOTS = 500;
const GENERATED_VALIDATION = 250;

export async function fineTune(run: Run, options: SftOptions): Promise<TrainingResult> {
  const began = performance.now();
  const { data, valData, seed, note = () => {} } = options;
  const parent = run.checkpoint("base", note);
  const tokenizer = run.tokenizer();
  const { config } = parent;
  const { maxSeqLen: length = config.maxSeqLen } = options;
  if (length > config.maxSeqLen) {
    throw new InputError(
      `--max-seq-len (${length}) is over the base model's context. Give ${config.maxSeqLen} or less.`,
    );
  }
  if (options.epochs !== undefined && !data) {
    throw new InputError("--epochs counts passes over --data. Give that, or --num-iterations.");
  }
  const { lrScale, weightDecay } = DEFAULTS;
  const defaults = {
    optimizer: matrixOptimizer(config, parent.training.recipe),
    lrScale,
    weightDecay,
  };
  const planFor = (numIterations: number): Stage["plan"] =>
    planStage({ ...config, maxSeqLen: length }, { ...options, numIterations }, defaults);
  const { rows, tokensPerStep } = planFor(1);
  const shape = { rows, length, seed };

  let steps = options.numIterations ?? DEFAULTS.generatedSteps;
  const training: Conversations = data
    ? () => readConversations(data)
    : generated(tokenizer, shape, steps * tokensPerStep);
  if (data && options.numIterations === undefined) {
    const { stats } = await conversationBatches(training(), tokenizer, shape);
    steps = Math.ceil((options.epochs ?? DEFAULTS.epochs) * stats.rows * length / tokensPerStep);
    if (options.epochs === undefined) steps = Math.max(steps, DEFAULTS.leastSteps);
  }
  const validation: Conversations | undefined = valData
    ? () => readConversations(valData)
    : data
    ? undefined
    : () => builtinConversations(lotSeed(seed, -1), GENERATED_VALIDATION);

  const description = data?.join(", ") ?? "generated conversations";
  const prints = [await fingerprint(training()), await fingerprint(validation?.() ?? [])];
  const stage: Stage = {
    source: "sft",
    config,
    plan: planFor(steps),
    length,
    seed,
    parent,
    inputs: lineageOf("base", parent),
    data: { description, fingerprint: prints.join("-") },
    paths: absolute(options),
    async batches(state) {
      const batches = await conversationBatches(training(), tokenizer, { ...shape, state });
      const { conversations, cut, dropped, rows } = batches.stats;
      note(
        `Data: ${count(conversations, "conversation")} (${data ? description : "generated"}). ` +
          `${count(steps, "step")} of ${count(tokensPerStep, "token")}, ` +
          `${(steps * tokensPerStep / (rows * length)).toFixed(2)} passes over them.`,
      );
      if (cut + dropped > 0) {
        note(`Rows hold ${length} tokens: ${cut} lost their end, and ${dropped} were left out.`);
      }
      return batches;
    },
    validation: validation && ((maxTokens) => onePass(validation, tokenizer, shape, maxTokens)),
  };
  return await trainStage(run, stage, options, began);
}

/** Enough conversations to fill `tokens`, so that none is drawn twice. */
function generated(tokenizer: Tokenizer, { seed, length }: Shape, tokens: number): Conversations {
  const lot = (index: number): Conversation[] => builtinConversations(lotSeed(seed, index), LOT);
  const inputsOf = (conversation: Conversation): number =>
    Math.min(length, renderConversation(tokenizer, conversation).ids.length - 1);
  const lotTokens = lot(0).reduce((sum, conversation) => sum + inputsOf(conversation), 0);
  // Lots differ a little in length.
  const lots = Math.min(MAX_LOTS, Math.ceil(1.03 * tokens / lotTokens));
  return function* () {
    for (let index = 0; index < lots; index++) yield* lot(index);
  };
}

/** Far apart, so that nearby seeds share no lot. */
function lotSeed(seed: number, index: number): number {
  return (seed + Math.imul(index, 0x9e3779b9)) >>> 0;
}

/** Each conversation at most once, in rows that hold about `maxTokens` in all. */
async function* onePass(
  conversations: Conversations,
  tokenizer: Tokenizer,
  shape: Shape,
  maxTokens: number,
): AsyncGenerator<Batch> {
  const batches = await conversationBatches(conversations(), tokenizer, shape);
  const rows = Math.min(batches.stats.rows, Math.ceil(maxTokens / shape.length));
  for (let left = rows; left > 0; left -= shape.rows) {
    const batch = await batches.next();
    batch.targets.fill(-1, left * shape.length);
    yield batch;
  }
}
