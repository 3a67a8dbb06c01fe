/** Prints `PASSED FAILED` for the JUnit report of `deno test` that is named by its argument. */

const cases = Deno.readTextFileSync(Deno.args[0]).split("<testcase ").slice(1).map((xml) => ({
  name: /^name="([^"]*)"/.exec(xml)![1],
  failed: /<(failure|error)\b/.test(xml),
  skipped: /<skipped\b/.test(xml),
}));

let [passed, failed] = [0, 0];
// A step is named "suite > step". A suite counts only when it fails and none of its steps does.
for (const test of cases) {
  const steps = cases.filter(({ name }) => name.startsWith(`${test.name} &gt; `));
  if (test.failed && !steps.some((step) => step.failed)) failed++;
  else if (steps.length === 0 && !test.skipped) passed++;
}

console.log(`${passed} ${failed}`);
