/** The optimizers: `optimizers.adamW({ learningRate })`, or `optimizers.get("adamw", options)`. */
import { register } from "./registry.ts";
import { ADAM, ADAMW } from "./rules/adam.ts";
import { MINDSPORE_MUON, MUON } from "./rules/muon.ts";

export { deserialize, get, names, register, serialize, type Serialized } from "./registry.ts";
export { each } from "./rule.ts";
export { option } from "./schema.ts";

export const adam = register(ADAM);
export const adamW = register(ADAMW);
export const muon = register(MUON);
export const mindsporeMuon = register(MINDSPORE_MUON);
