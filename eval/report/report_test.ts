import { assert, assertEquals, assertLess, assertStringIncludes } from "@std/assert";
import { renderMarkdown } from "./markdown.ts";
import { plotCurves } from "./plot.ts";

Deno.test("text stays text in Markdown", () => {
  const markdown = renderMarkdown([
    { type: "paragraph", text: "- <b>[a](b)</b>\n# _x_ base_train" },
    { type: "table", header: ["a|b"], rows: [["`c`\n*d*"]] },
    { type: "verbatim", text: "````\n<script>\x1b[2J" },
  ]);
  assertEquals(markdown.split("\n"), [
    String.raw`\- \<b\>\[a\](b)\</b\> \# \_x\_ base_train`,
    "",
    String.raw`| a\|b |`,
    "| --- |",
    "| \\`c\\` \\*d\\* |",
    "",
    "`````text",
    "````",
    "<script>\ufffd[2J",
    "`````",
    "",
  ]);
});

Deno.test("a falling loss is drawn from the top left to the bottom right", () => {
  const svg = plotCurves([{ title: "a < b", points: [[0, 10], [5, 5], [10, 0]] }]);
  assertStringIncludes(svg, 'd="M52,40L224,128L396,216"');
  assertStringIncludes(svg, "a &#60; b");
});

Deno.test("one point, or very many, make a small and finite plot", () => {
  const many = Array.from({ length: 200_000 }, (_, i): [number, number] => [i + 1, 1 / (i + 1)]);
  const svg = plotCurves([{ title: "one", points: [[1, 2]] }, { title: "many", points: many }]);
  assert(!/NaN|Infinity/.test(svg));
  assertLess(svg.length, 10_000);
});
