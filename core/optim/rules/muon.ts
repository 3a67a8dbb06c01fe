/** Muon (Jordan et al., 2024) for matrices and AdamW for the rest, with Keras's defaults. */
import { define, each, type Trainable } from "../rule.ts";
import { matchesAny, option, type OptionsOf } from "../schema.ts";
import { either, isEmbedding, orthogonalUpdate, type Quintic, SCALINGS } from "./_orthogonal.ts";
import { polarExpress } from "./_polar_express.ts";
import { adamStep, CONVENTION } from "./adam.ts";

const schema = {
  weightDecay: option.number(0.004),
  momentum: option.beta(0.95),
  nesterov: option.flag(true),
  orthogonalizer: option.choice("newton_schulz", "polar_express"),
  nsSteps: option.fixed(5, { min: 1, max: 99, whole: true }),
  muonA: option.number(3.4445, {}),
  muonB: option.number(-4.775, {}),
  muonC: option.number(2.0315, {}),
  normuonBeta: option.switch(0, { min: 0, below: 1 }),
  normuonNeurons: option.choice("outputs", "longer_side"),
  scaling: option.choice("moonlight", "none", "jordan", "mup"),
  rmsRate: option.number(0.2, { above: 0 }),
  cautious: option.flag(false),
  /** Gives Muon the weights of three axes or more too, as matrices. */
  flatten: option.flag(false),
  excludeEmbeddings: option.flag(true),
  excludeHead: option.flag(false),
  excludeLayers: option.patterns(),
  adamLrRatio: option.number(1),
  adamWeightDecay: option.number(0.004),
  adamBeta1: option.beta(0.9),
  adamBeta2: option.beta(0.999),
  epsilon: option.number(1e-7, { above: 0 }),
  convention: CONVENTION,
};

function getsMuon(parameter: Trainable, options: OptionsOf<typeof schema>): boolean {
  const rank = parameter.value.shape.length;
  return (rank === 2 || (rank > 2 && options.flatten)) &&
    !(options.excludeEmbeddings && isEmbedding(parameter)) &&
    !(options.excludeHead && parameter.role === "head") &&
    parameter.role !== "scalar" &&
    !matchesAny(options.excludeLayers, parameter.name);
}

export const MUON = define({
  name: "muon",
  schema,
  ownDecay: true,
  aliases: {
    matchedAdamwRms: "rmsRate",
    adamwBetas: ["adamBeta1", "adamBeta2"],
    adamwEps: "epsilon",
    nsCoefficients: ["muonA", "muonB", "muonC"],
  },
  methodFor: (parameter, options) => getsMuon(parameter, options) ? "muon" : "adamw",
  rule({ options, scalar }) {
    const { nsSteps: steps, scaling } = options;
    const polar = options.orthogonalizer === "polar_express";
    const [beta, uptake] = [scalar("momentum"), scalar((h) => 1 - h.momentum)];
    const rate = scalar((h) => h.learningRate * (scaling === "moonlight" ? h.rmsRate : 1));
    const muon = orthogonalUpdate({
      momentum({ gradient, state }) {
        const velocity = state("momentum");
        const next = velocity.assign(velocity.lerp(gradient, uptake));
        return options.nesterov ? gradient.lerp(next, beta) : next;
      },
      quintics: polar
        ? polarExpress({ steps, lowerBound: 1e-3, safetyFactor: 0.02, cushion: 0.02 })
        : new Array<Quintic>(steps).fill([scalar("muonA"), scalar("muonB"), scalar("muonC")]),
      bound: (norm) => polar ? norm.mul(1.01).add(1e-6) : norm.add(uptake.mul(1e-7)),
      normuon: options.normuonBeta === 0 ? undefined : {
        uptake: scalar((h) => 1 - h.normuonBeta),
        floor: 1e-10,
        neurons: options.normuonNeurons,
      },
      stepSize: (outputs, inputs) => rate.mul(SCALINGS[scaling](outputs, inputs)),
      decay: options.cautious
        ? { cautious: scalar("weightDecay") }
        : { kept: scalar((h) => 1 - h.learningRate * h.weightDecay) },
    });

    // As in Keras, the ratio changes AdamW's step but not its decay.
    const kept = scalar((h) => 1 - h.learningRate * h.adamWeightDecay);
    const adam = adamStep((formula) =>
      scalar((h, t) => {
        const learningRate = h.learningRate * h.adamLrRatio;
        return formula({ ...h, learningRate, beta1: h.adamBeta1, beta2: h.adamBeta2 }, t);
      })
    );
    const adamW = each((trainee) =>
      adam({ ...trainee, value: trainee.value.mul(trainee.decays ? kept : 1) })
    );
    return either((parameter) => getsMuon(parameter, options), muon, adamW);
  },
});

/** The same rule with the defaults of MindSpore Transformers, where one decay serves both parts. */
const { adamWeightDecay: _, ...withOneDecay } = schema;
export const MINDSPORE_MUON = define({
  name: "mindspore_muon",
  schema: {
    ...withOneDecay,
    learningRate: option.number(0.02),
    weightDecay: option.number(0.1),
    excludeHead: option.flag(true),
    adamBeta1: option.beta(0.95),
    adamBeta2: option.beta(0.95),
    epsilon: option.number(1e-8, { above: 0 }),
    convention: option.choice("torch", "keras"),
  },
  ownDecay: true,
  aliases: MUON.aliases,
  settings: { qkClipThreshold: 100 },
  methodFor: (parameter, options) => MUON.methodFor!(parameter, sameDecay(options)),
  rule: ({ options, scalar, updateRate }) =>
    MUON.rule({
      options: sameDecay(options),
      scalar: (source) =>
        scalar((h, t) =>
          typeof source === "string" ? Number(sameDecay(h)[source]) : source(sameDecay(h), t)
        ),
      updateRate,
      occasionally: () => {},
    }),
});

function sameDecay<T extends { weightDecay: unknown }>(
  options: T,
): T & { adamWeightDecay: T["weightDecay"] } {
  return { ...options, adamWeightDecay: options.weightDecay };
}
