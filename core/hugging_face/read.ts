/** Reads a folder that transformers wrote. All that can be checked is, before anything is loaded. */
import { join } from "node:path";
import { firstUnfit } from "../checkpoint/dtypes.ts";
import { quote, type TensorInFile } from "../checkpoint/safetensors.ts";
import { InputError } from "../errors.ts";
import { type GptConfig, gptConfig } from "../nn/config.ts";
import { Gpt } from "../nn/gpt.ts";
import { weightSpecs } from "../nn/weights.ts";
import type { Device } from "../tensor/device.ts";
import { sameNumbers } from "../tensor/layout.ts";
import { familyOf, fromTheirConfig } from "./config.ts";
import { theirName } from "./families.ts";
import { listTensors, readJson } from "./folder.ts";

/** The model gets `size` tokens, of which the first `kept` are the folder's own. */
export interface Resizing {
  readonly kept: number;
  readonly size: number;
}

export interface ForeignModel {
  readonly config: GptConfig;
  load(device: Device, vocabulary?: Resizing): Gpt;
}

/** Old files hold RoPE's frequencies, which transformers too computes afresh from the config. */
const DERIVED = /\.rotary_emb\.inv_freq$/;

/** `maxSeqLen` shortens the context. */
export function readConfig(folder: string, maxSeqLen?: number): GptConfig {
  const path = join(folder, "config.json");
  const json = readJson(path);
  if (!json) throw new InputError(`${path}: is missing. Name a folder that transformers wrote.`);
  return fromTheirConfig(json, path, maxSeqLen);
}

export function openModel(
  folder: string,
  { maxSeqLen }: { maxSeqLen?: number } = {},
): ForeignModel {
  const config = readConfig(folder, maxSeqLen);
  const weights = matchWeights(folder, config);
  return {
    config,
    load(device, vocabulary = { kept: config.vocabSize, size: config.vocabSize }) {
      if (vocabulary.kept > Math.min(config.vocabSize, vocabulary.size)) {
        throw new InputError(
          `${folder}: the tokenizer has ${vocabulary.kept} tokens, and the model only ` +
            `${config.vocabSize}. Use the tokenizer that the model was trained with.`,
        );
      }
      const model = new Gpt(device, gptConfig({ ...config, vocabSize: vocabulary.size }));
      for (const { name, role, value } of model.parameters) {
        const values = weights.get(name)!();
        const byToken = role === "embedding" || role === "head";
        value.write(byToken ? resize(values, config.width, vocabulary) : values);
      }
      return model;
    },
  };
}

/** For each of our weights, what reads it. The folder must have them all, and nothing else. */
function matchWeights(folder: string, config: GptConfig): Map<string, () => Float32Array> {
  const family = familyOf(config);
  const unclaimed = listTensors(folder);
  const weights = new Map<string, () => Float32Array>();
  for (const { name, shape } of weightSpecs(config)) {
    // A tied weight may be stored under either of its names, or under both.
    const aliases = name === "embedding" && config.tiedHead ? [name, "head"] : [name];
    const copies = aliases.map((alias) => theirName(family, alias)).filter((key) =>
      unclaimed.has(key)
    ).map((key) => {
      const tensor = unclaimed.get(key)!;
      unclaimed.delete(key);
      if (sameNumbers(tensor.shape, shape)) return { key, ...tensor };
      throw new InputError(
        `${tensor.path}: ${key} has the shape [${tensor.shape}], and config.json calls for ` +
          `[${shape}]. Use the config that came with the weights.`,
      );
    });
    if (copies.length === 0) {
      throw new InputError(
        `${folder}: the weights lack ${theirName(family, name)}. Save the model as a whole ` +
          `${family.className}, with its own config.`,
      );
    }
    weights.set(name, () => readWeight(copies));
  }
  for (const [key, { path }] of unclaimed) {
    if (DERIVED.test(key)) continue;
    throw new InputError(
      `${path}: dinochat's ${config.arch} model has no place for ${quote(key)}, and would ` +
        "compute something else without it. Choose another model.",
    );
  }
  return weights;
}

function readWeight([{ key, path, read }, twin]: (TensorInFile & { key: string })[]): Float32Array {
  const values = read();
  const unfit = firstUnfit(values, "F32");
  if (unfit !== undefined) {
    throw new InputError(`${path}: ${key} holds ${unfit}. Download the model again.`);
  }
  if (twin?.read().some((value, i) => value !== values[i])) {
    throw new InputError(
      `${twin.path}: ${twin.key} differs from ${key}, to which config.json ties it. Set ` +
        "tie_word_embeddings to false there.",
    );
  }
  return values;
}

/**
 * A new token gets the mean of the kept rows. Its logit is then the mean of theirs, which makes it
 * no likelier than one in `kept`, whatever the text.
 */
function resize(table: Float32Array, width: number, { kept, size }: Resizing): Float32Array {
  const own = table.subarray(0, kept * width);
  if (size === kept) return own;
  const mean = new Float64Array(width);
  for (let i = 0; i < own.length; i++) mean[i % width] += own[i] / kept;
  const resized = new Float32Array(size * width);
  resized.set(own);
  for (let row = kept; row < size; row++) resized.set(mean, row * width);
  return resized;
}
