/** Models as Hugging Face folders. */
import { familyOf } from "./config.ts";
import { listTensors, readJson } from "./folder.ts";
import { openModel, readConfig } from "./read.ts";
import { writeModel } from "./write.ts";

/** Reads and writes the model's part of such a folder: its config and its weights. */
export const huggingFace = {
  openModel,
  readConfig,
  writeModel,
  familyOf,
  listTensors,
  readJson,
} as const;
