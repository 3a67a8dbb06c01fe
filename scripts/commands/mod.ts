/** The commands, in the order of the help. Each is loaded only when it is asked for. */

import type { Registry } from "../cli/mod.ts";

/** An entry reads `name: () => import("./name.ts")`. */
export const COMMANDS: Registry = {};
