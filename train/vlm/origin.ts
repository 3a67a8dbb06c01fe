/** Finds the model that a flag such as `--decoder` names. */
import { createHash } from "node:crypto";
import { createReadStream, existsSync } from "node:fs";
import { join } from "node:path";
import { InputError } from "@dinochat/core";
import { huggingFace, readSiglipConfig } from "@dinochat/core/internal";
import { type DownloadOptions, fetchModel } from "@dinochat/data";
import { isHubSpec } from "@dinochat/data/internal";
import type { Tokenizer } from "@dinochat/tokenizer";
import { checkSettings } from "../exchange/import.ts";
import { Run, type Source, SOURCES, type StageCheckpoint } from "../run/run.ts";

type Flag = "--decoder" | "--tower" | "--from";

/** One of our checkpoints, or else a folder that transformers wrote. */
export type Origin =
  & { readonly name: string; readonly fingerprint: string }
  & ({ readonly checkpoint: StageCheckpoint; tokenizer(): Tokenizer } | {
    readonly folder: string;
  });

/** `name` is a stage of `run`, another run's folder, a model's folder, or `hf:OWNER/NAME`. */
export async function findOrigin(
  run: Run,
  flag: Flag,
  name: string,
  options: DownloadOptions,
): Promise<Origin> {
  const isStage = Object.hasOwn(SOURCES, name);
  const folder = isStage ? run.dir : isHubSpec(name) ? await download(flag, name, options) : name;
  if (!isStage && !(existsSync(folder) && Deno.statSync(folder).isDirectory)) {
    throw new InputError(
      `${flag} ${name}: is not a folder. Name a run, a model's folder, or hf:OWNER/NAME.`,
    );
  }
  if (!isStage && existsSync(join(folder, "config.json"))) {
    return { name, folder, fingerprint: await hashModel(folder) };
  }
  const other = new Run(folder);
  const source = isStage ? name as Source : flag === "--decoder" ? other.newest() : "vlm";
  const checkpoint = other.checkpoint(source, options.note ?? (() => {}));
  const own = run.folderOf("vlm");
  if (
    existsSync(own) && Deno.realPathSync(join(checkpoint.path, "..")) === Deno.realPathSync(own)
  ) {
    throw new InputError(`${flag} names the model that this would replace. Give another --dir.`);
  }
  return {
    name: isStage ? `the ${name} model` : name,
    checkpoint,
    tokenizer: () => other.tokenizerOf(checkpoint),
    fingerprint: checkpoint.sha256.model,
  };
}

function download(flag: Flag, name: string, options: DownloadOptions): Promise<string> {
  if (flag === "--from") {
    throw new InputError(
      `--from ${name}: takes a vision model of dinochat's, on this machine. For models on the ` +
        "hub, give --tower and --decoder.",
    );
  }
  const check = flag === "--tower" ? readSiglipConfig : checkSettings;
  return fetchModel(name, { ...options, check });
}

async function hashModel(folder: string): Promise<string> {
  const shards = new Set(huggingFace.listTensors(folder).values().map(({ path }) => path));
  const sha = createHash("sha256");
  for (const path of [...shards].sort()) {
    for await (const chunk of createReadStream(path, { highWaterMark: 2 ** 20 })) sha.update(chunk);
  }
  return sha.digest("hex");
}
