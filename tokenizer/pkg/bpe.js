/* @ts-self-types="./bpe.d.ts" */
import * as wasm from "./bpe_bg.wasm";
import { __wbg_set_wasm } from "./bpe_bg.js";

__wbg_set_wasm(wasm);
wasm.__wbindgen_start();
export {
    Encoder, Trainer
} from "./bpe_bg.js";
