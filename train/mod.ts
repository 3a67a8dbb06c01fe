/**
 * The stages of a run, from the tokenizer to the report, and the one loop that trains its models.
 *
 * @module
 */
export { compare, type Contender } from "./compare/compare.ts";
export { type Standing, tabulate } from "./compare/report.ts";
export { planTraining, type TrainingChoices, type TrainingPlan } from "./derive.ts";
export type { Located } from "./optimizer/place.ts";
export { matrixOptimizer, planStage, type StageChoices } from "./optimizer/plan.ts";
export { measurePeak } from "./peak.ts";
export { PRESETS } from "./presets.ts";
export type { Profile } from "./profiler.ts";
export type { Recipe } from "./recipe.ts";
export { writeReport } from "./run/report.ts";
export { Run, type Source, SOURCES } from "./run/run.ts";
export { Interrupted, type LoopOptions, type TrainingResult } from "./stage.ts";
export { chatEvalName, evaluateBase, evaluateChat } from "./stages/evaluate.ts";
export { pretrain, type PretrainOptions } from "./stages/pretrain.ts";
export { fineTune } from "./stages/sft.ts";
export { trainTokenizer } from "./stages/tokenizer.ts";
export { Trainer } from "./trainer.ts";
