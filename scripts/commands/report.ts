/** `report`: writes the run's report.md and loss plot. */

import { Run, writeReport } from "@dinochat/train";
import { defineCommand } from "../cli/mod.ts";

export default defineCommand({
  summary: "Write the run's report",
  example: "--dir runs/default",
  flags: {},
  run({ dir }, context) {
    const report = writeReport(new Run(dir));
    context.print(`The report is in ${report}`);
    return { report };
  },
});
