/** A report as blocks of plain text, and their Markdown. No text can become markup. */

export type Block =
  | { readonly type: "heading"; readonly level: 1 | 2 | 3; readonly text: string }
  | { readonly type: "paragraph"; readonly text: string }
  | { readonly type: "image"; readonly text: string; readonly file: string }
  | { readonly type: "table"; readonly header: string[]; readonly rows: (string | number)[][] }
  /** Shown as it is, line for line: the place for what users and models wrote. */
  | { readonly type: "verbatim"; readonly text: string };

export function renderMarkdown(blocks: readonly Block[]): string {
  return `${blocks.map(renderBlock).join("\n\n")}\n`;
}

function renderBlock(block: Block): string {
  switch (block.type) {
    case "heading":
      return `${"#".repeat(block.level)} ${escape(block.text)}`;
    case "paragraph":
      return escape(block.text).replace(/^(\d*)([-+.)])(?= )/, "$1\\$2");
    case "image":
      return `![${escape(block.text)}](${encodeURIComponent(block.file)})`;
    case "table": {
      const line = (cells: (string | number)[]): string =>
        `| ${cells.map((cell) => escape(String(cell))).join(" | ")} |`;
      return [block.header, block.header.map(() => "---"), ...block.rows].map(line).join("\n");
    }
    case "verbatim": {
      const longest = (block.text.match(/`+/g) ?? []).reduce((n, s) => Math.max(n, s.length), 2);
      const fence = "`".repeat(longest + 1);
      return `${fence}text\n${withoutControls(block.text)}\n${fence}`;
    }
  }
}

/** An underscore inside a word is no markup, and names such as `base_train` read better bare. */
const MARKUP = /[\\`*[\]<>|~&#$]|(?<![\p{L}\d])_|_(?![\p{L}\d])|:(?=\/\/)|(?<=www)\./gu;

function escape(text: string): string {
  return withoutControls(text.replace(/\s+/g, " ").trim()).replace(MARKUP, "\\$&");
}

/** The file may well be printed on a terminal. */
function withoutControls(text: string): string {
  return text.replace(/(?![\t\n])[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, "\ufffd");
}
