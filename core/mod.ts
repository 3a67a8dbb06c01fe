/**
 * Tensors with gradients on WebGPU or the CPU, and the transformer, optimizers and generation that
 * are written on them.
 *
 * @module
 */
export { diagnose, type Diagnosis } from "./diagnose.ts";
export { InputError } from "./errors.ts";
export { type DeviceOptions, openDevice } from "./open_device.ts";

export { backward } from "./tensor/autograd.ts";
export type { Device, KernelTime, Program, Variable } from "./tensor/device.ts";
export type { Shape } from "./tensor/layout.ts";
export { attention, gather, linear, matmul } from "./tensor/primitives.ts";
export { concat, constant, full, stack, type Tensor, where } from "./tensor/tensor.ts";

export { type GptConfig, gptConfig } from "./nn/config.ts";
export { Gpt, type Parameter } from "./nn/gpt.ts";
export { packedRows, type Sequences } from "./nn/sequences.ts";
export {
  type ModelCost,
  modelCost,
  type Role,
  type WeightSpec,
  weightSpecs,
} from "./nn/weights.ts";

export * as optimizers from "./optim/mod.ts";
export { type Group, resolveSettings } from "./optim/group.ts";
export { Optimizer, type OptimizerOptions, type Snapshot } from "./optim/optimizer.ts";
export type { Definition, Rule, Schedule, Settings, Trainable, Trainee } from "./optim/rule.ts";
export { type ConfiguredSchedule, scheduleFrom, schedules } from "./optim/schedules/mod.ts";
export { resolveName } from "./optim/schema.ts";

export { calculate, calculatorTool } from "./generate/calculator.ts";
export {
  Engine,
  type EngineOptions,
  type GeneratedToken,
  type GenerateOptions,
  type Tool,
} from "./generate/engine.ts";

export {
  type Checkpoint,
  listCheckpoints,
  loadModel,
  NotFiniteError,
  readCheckpoint,
  restoreOptimizer,
  saveCheckpoint,
} from "./checkpoint/checkpoint.ts";
export { storage } from "./checkpoint/storage.ts";
