/** Reads the tower from a folder of transformers' `SiglipVisionModel` or `SiglipModel`. */
import { join } from "node:path";
import { isRecord } from "../checkpoint/_files.ts";
import { firstUnfit } from "../checkpoint/dtypes.ts";
import { quote, type TensorInFile } from "../checkpoint/safetensors.ts";
import { InputError } from "../errors.ts";
import { listTensors, readJson } from "../hugging_face/folder.ts";
import { sameNumbers } from "../tensor/layout.ts";
import { CHANNELS, type TowerConfig, towerConfig } from "./config.ts";
import { buildTower } from "./weights.ts";

export interface ForeignTower {
  readonly config: TowerConfig;
  /** The values of the weight that we call `name`. */
  read(name: string): Float32Array;
}

/** Their names for our layers. */
const MODULES: Readonly<Record<string, string>> = {
  patches: "embeddings.patch_embedding",
  positions: "embeddings.position_embedding",
  blocks: "encoder.layers",
  attention_norm: "layer_norm1",
  query: "self_attn.q_proj",
  key: "self_attn.k_proj",
  value: "self_attn.v_proj",
  output: "self_attn.out_proj",
  mlp_norm: "layer_norm2",
  up: "mlp.fc1",
  down: "mlp.fc2",
  final_norm: "post_layernorm",
};
/** The last hidden state needs neither the pooling head nor the text's side. */
const UNUSED = /^(head\.|text_model\.|logit_(scale|bias)$|embeddings\.position_ids$)/;
/** Names of GELU's tanh form. */
const ACTIVATIONS: unknown[] = ["gelu_pytorch_tanh", "gelu_new", "gelu_python_tanh"];

/** Such as `encoder.layers.0.mlp.fc1.bias`, for `tower.blocks.0.up.bias`. */
export function theirName(name: string): string {
  return name.split(".").slice(1).map((part) => MODULES[part] ?? part).join(".");
}

/** All that can be checked is, and no weight is read yet. */
export function openSiglip(folder: string): ForeignTower {
  const config = readSiglipConfig(folder);
  const tensors = new Map<string, TensorInFile>();
  for (const [key, tensor] of listTensors(folder)) {
    tensors.set(key.replace(/^vision_model\./, ""), tensor);
  }
  const unclaimed = new Set(tensors.keys());
  buildTower(config, ({ name, shape }) => {
    const key = theirName(name);
    const tensor = tensors.get(key);
    if (!tensor) throw new InputError(`${folder}: the weights lack ${key}. Download them again.`);
    // Theirs is a convolution, with the same numbers in the same order.
    const expected = name === "tower.patches.weight"
      ? [config.width, CHANNELS, config.patchSize, config.patchSize]
      : shape;
    if (!sameNumbers(tensor.shape, expected)) {
      throw new InputError(
        `${tensor.path}: ${key} has the shape [${tensor.shape}], and config.json calls for ` +
          `[${expected}]. Use the config that came with the weights.`,
      );
    }
    unclaimed.delete(key);
  });
  const stray = unclaimed.values().find((key) => !UNUSED.test(key));
  if (stray !== undefined) {
    throw new InputError(
      `${tensors.get(stray)!.path}: dinochat's tower has no place for ${quote(stray)}, and would ` +
        "compute something else without it. Choose another model.",
    );
  }
  return {
    config,
    read(name) {
      const { path, read } = tensors.get(theirName(name))!;
      const values = read();
      const unfit = firstUnfit(values, "F32");
      if (unfit === undefined) return values;
      throw new InputError(`${path}: ${theirName(name)} holds ${unfit}. Download the model again.`);
    },
  };
}

export function readSiglipConfig(folder: string): TowerConfig {
  const path = join(folder, "config.json");
  const json = readJson(path);
  if (!json) throw new InputError(`${path}: is missing. Name a folder that transformers wrote.`);
  function refuse(key: string, value: unknown, wanted: string): never {
    const shown = JSON.stringify(value)?.slice(0, 80) ?? "missing";
    throw new InputError(
      `${path}: ${key} is ${shown}, and must be ${wanted}. Choose another model.`,
    );
  }
  if (json.model_type !== "siglip" && json.model_type !== "siglip_vision_model") {
    refuse("model_type", json.model_type, '"siglip" or "siglip_vision_model"');
  }
  for (const key of ["auto_map", "quantization_config"]) {
    if (json[key]) refuse(key, json[key], "absent");
  }
  const own = json.model_type === "siglip" ? json.vision_config ?? {} : json;
  if (!isRecord(own)) refuse("vision_config", own, "an object");
  const { hidden_act = ACTIVATIONS[0], num_channels = CHANNELS } = own;
  if (!ACTIVATIONS.includes(hidden_act)) refuse("hidden_act", hidden_act, `"${ACTIVATIONS[0]}"`);
  if (num_channels !== CHANNELS) refuse("num_channels", num_channels, `${CHANNELS}`);
  // Files leave out what equals transformers' defaults.
  const positive = (key: string, fallback: number): number => {
    const value = own[key] ?? fallback;
    return typeof value === "number" && value > 0 ? value : refuse(key, value, "a number above 0");
  };
  const given = {
    imageSize: positive("image_size", 224),
    patchSize: positive("patch_size", 16),
    depth: positive("num_hidden_layers", 12),
    width: positive("hidden_size", 768),
    heads: positive("num_attention_heads", 12),
    mlpWidth: positive("intermediate_size", 3072),
    normEpsilon: positive("layer_norm_eps", 1e-6),
  };
  try {
    return towerConfig(given);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    throw new InputError(`${path}: describes a tower that dinochat cannot run. ${error.message}`);
  }
}
