/** Generation: shares the cache's slots among sequences, and decides what each is fed next. */
import { InputError } from "../errors.ts";
import type { Gpt } from "../nn/gpt.ts";
import { uniformAt } from "../random.ts";
import { Decoder, type Draw } from "./decoder.ts";

/** Something that the model calls by writing `start`, a request, and `end`. */
export interface Tool {
  readonly start: number;
  readonly end: number;
  /** The tokens to force into the stream. */
  respond(request: number[]): number[];
}

export interface GenerateOptions {
  /** For each prompt, which is read only once. Default 1. */
  samples?: number;
  /** Default: until the context is full. */
  maxTokens?: number;
  /** 0 always takes the likeliest token. Default 1. */
  temperature?: number;
  /** 0, the default, keeps every token. */
  topK?: number;
  /** Default 1. */
  topP?: number;
  /** Default 0. */
  seed?: number;
  /** Tokens that end a sample. They are not part of it. */
  stop?: readonly number[];
  tool?: Tool;
}

export interface GeneratedToken {
  /** Which prompt, and which of its samples. */
  readonly prompt: number;
  readonly sample: number;
  readonly token: number;
  /** Whether a tool wrote it. */
  readonly forced: boolean;
}

export interface EngineOptions {
  /** How many samples advance together. Default 1. */
  slots?: number;
  /** How many tokens of a prompt are read at a time. Default 32. */
  chunkLength?: number;
  /** Steps for each wait on the device. It changes no result. Default 8 on WebGPU, 1 on the CPU. */
  lookahead?: number;
}

interface Sequence {
  readonly prompt: number;
  readonly sample: number;
  readonly slot: number;
  /** The prompt and all that followed. */
  readonly tokens: number[];
  readonly promptLength: number;
  readonly maxLength: number;
  /** How many of the tokens are in the cache. */
  cached: number;
  done: boolean;
}

export class Engine {
  readonly #decoder: Decoder;
  readonly #lookahead: number;
  #busy = false;

  constructor(readonly model: Gpt, options: EngineOptions = {}) {
    this.#decoder = new Decoder(model, options.slots ?? 1, options.chunkLength ?? 32);
    this.#lookahead = options.lookahead ?? (model.device.name === "webgpu" ? 8 : 1);
  }

  /** The new tokens of every sample, by prompt and then by sample. */
  async complete(
    prompts: readonly number[][],
    options: GenerateOptions = {},
  ): Promise<number[][][]> {
    const replies = prompts.map(() =>
      Array.from({ length: options.samples ?? 1 }, (): number[] => [])
    );
    for await (const { prompt, sample, token } of this.generate(prompts, options)) {
      replies[prompt][sample].push(token);
    }
    return replies;
  }

  /** Streams the new tokens. An engine serves one call at a time. */
  async *generate(
    prompts: readonly number[][],
    options: GenerateOptions = {},
  ): AsyncGenerator<GeneratedToken> {
    this.#check(prompts, options);
    if (this.#busy) throw new Error("This engine is still generating. Finish that call first.");
    this.#busy = true;
    try {
      const { samples = 1 } = options;
      let active: Sequence[] = [];
      for (let started = 0; started < prompts.length * samples || active.length > 0;) {
        for (
          ;
          started < prompts.length * samples && active.length < this.#decoder.slots;
          started++
        ) {
          const [prompt, sample] = [Math.floor(started / samples), started % samples];
          active.push(await this.#start(prompts[prompt], { prompt, sample }, active, options));
        }
        yield* await this.#advance(active, options);
        active = active.filter(({ done }) => !done);
      }
    } finally {
      this.#busy = false;
    }
  }

  async #start(
    tokens: readonly number[],
    name: Pick<Sequence, "prompt" | "sample">,
    active: readonly Sequence[],
    { maxTokens = Infinity }: GenerateOptions,
  ): Promise<Sequence> {
    let slot = 0;
    while (active.some((other) => other.slot === slot)) slot++;
    // The last token is left for the first step, which needs its logits.
    const sibling = active.find(({ prompt }) => prompt === name.prompt);
    if (sibling) await this.#decoder.copy(sibling.slot, slot);
    else await this.#decoder.prefill(slot, tokens.slice(0, -1));
    const promptLength = tokens.length;
    const maxLength = Math.min(promptLength + maxTokens, this.model.config.maxSeqLen);
    const cached = promptLength - 1;
    return { ...name, slot, tokens: [...tokens], promptLength, maxLength, cached, done: false };
  }

  /** Runs some steps on the guess that nothing stops or calls a tool, and keeps what holds. */
  async #advance(active: readonly Sequence[], options: GenerateOptions): Promise<GeneratedToken[]> {
    const step = await this.#decoder.stepper(active.length);
    const room = Math.max(...active.map(({ maxLength, cached }) => maxLength - 1 - cached));
    const steps = await Promise.all(Array.from(
      { length: Math.min(this.#lookahead, room) },
      (_, ahead) => step(active.map((sequence) => drawFor(sequence, ahead, options))),
    ));
    return active.flatMap((sequence, row) => accept(sequence, steps.map((s) => s[row]), options));
  }

  #check(prompts: readonly number[][], options: GenerateOptions): void {
    const { maxSeqLen, vocabSize } = this.model.config;
    const { samples = 1, maxTokens = 1, temperature = 1, topK = 0, topP = 1 } = options;
    const whole = (n: number, least: number): boolean => Number.isInteger(n) && n >= least;
    const rules: [boolean, string][] = [
      [whole(samples, 1), "The number of samples must be 1 or more."],
      [whole(maxTokens, 1), "--max-tokens must be 1 or more."],
      [temperature >= 0 && temperature < Infinity, "--temperature must be 0 or more."],
      [whole(topK, 0), "--top-k must be a whole number, or 0 to keep every token."],
      [topP > 0 && topP <= 1, "--top-p must be above 0 and at most 1."],
      ...prompts.flatMap((ids): [boolean, string][] => [
        [ids.length > 0, "A prompt needs at least one token."],
        [
          ids.length < maxSeqLen,
          `A prompt of ${ids.length} tokens leaves no room in a context of ${maxSeqLen}. Shorten it.`,
        ],
        [
          ids.every((id) => whole(id, 0) && id < vocabSize),
          "A prompt has a token that the model lacks.",
        ],
      ]),
    ];
    for (const [holds, message] of rules) if (!holds) throw new InputError(message);
  }
}

function drawFor(sequence: Sequence, ahead: number, options: GenerateOptions): Draw | undefined {
  const { temperature = 1, topK = 0, topP = 1, seed = 0 } = options;
  const { prompt, sample, slot, tokens } = sequence;
  const position = sequence.cached + ahead;
  if (position + 1 >= sequence.maxLength) return undefined;
  // Keyed by place, so that batching and lookahead do not change which numbers a sample gets.
  const settings = [temperature, topK, topP, uniformAt(seed, prompt, sample, position)] as const;
  return { slot, position, token: tokens[position], previous: tokens[position - 1], settings };
}

function accept(sequence: Sequence, drawn: number[], options: GenerateOptions): GeneratedToken[] {
  const { prompt, sample, tokens } = sequence;
  const accepted: GeneratedToken[] = [];
  const append = (token: number, forced: boolean): void => {
    if (sequence.done) return;
    accepted.push({ prompt, sample, token, forced });
    sequence.done = tokens.push(token) === sequence.maxLength;
  };
  for (const token of drawn) {
    // While forced tokens are being fed, what the model would have said is of no use.
    if (++sequence.cached < tokens.length) continue;
    sequence.done ||= options.stop?.includes(token) ?? false;
    append(token, false);
    const response = sequence.done ? [] : toolResponse(sequence, options.tool);
    response.forEach((forced) => append(forced, true));
    if (sequence.done || response.length > 0) break;
  }
  return accepted;
}

/** What the tool says, if the sequence's last token closed a call to it. */
function toolResponse({ tokens, promptLength }: Sequence, tool?: Tool): number[] {
  if (!tool || tokens.at(-1) !== tool.end) return [];
  const start = tokens.lastIndexOf(tool.start);
  const request = tokens.slice(start + 1, -1);
  return start >= promptLength && !request.includes(tool.end) ? tool.respond(request) : [];
}
