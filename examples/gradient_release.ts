/**
 * Counts the memory that training with THORN allocates, without and with gradient release.
 *
 *     deno run -A examples/gradient_release.ts
 */
import { constant, Gpt, type GptConfig, gptConfig, openDevice, Optimizer } from "@dinochat/core";
import { optimizers, packedRows } from "@dinochat/core";

const TOKENS = 4096;

async function megabytes(config: GptConfig, gradientRelease: boolean): Promise<string> {
  using device = await openDevice({ backend: "cpu" });
  let bytes = 0;
  const allocate = device.backend.allocate.bind(device.backend);
  device.backend.allocate = (floats) => {
    bytes += 4 * floats;
    return allocate(floats);
  };

  const model = new Gpt(device, config);
  const rule = optimizers.thorn({ gradientRelease });
  const optimizer = await Optimizer.create(device, [{ rule, parameters: model.parameters }]);
  const shape = [TOKENS / config.maxSeqLen, config.maxSeqLen];
  const [tokens, targets, positions] = [0, 1, 2].map(() => device.variable(shape));
  // Running a program allocates nothing, so compiling it is enough.
  await device.compile(() => {
    optimizer.accumulate(
      model.loss(packedRows(tokens, positions), targets, constant([1 / TOKENS])),
    );
  });
  return `${(bytes / 1e6).toFixed(0)} MB`;
}

const small = { depth: 4, width: 128, vocabSize: 4096, maxSeqLen: 256 };
const medium = { depth: 6, width: 384, vocabSize: 32768, maxSeqLen: 512 };
for (const config of [small, medium].map((shape) => gptConfig(shape))) {
  const [kept, released] = [await megabytes(config, false), await megabytes(config, true)];
  console.log(`depth ${config.depth}, width ${config.width}: ${kept}, or ${released} with release`);
}
