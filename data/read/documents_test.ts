import { assert, assertEquals, assertLessOrEqual } from "@std/assert";
import { Random } from "../_random.ts";
import { assertRefused, fixture, folderOf, savedForms, utf8 } from "../_testing.ts";
import { cutText } from "./cut.ts";
import { MAX_DOCUMENT_CHARACTERS, readDocuments } from "./documents.ts";

const read = (...paths: string[]): Promise<string[]> => Array.fromAsync(readDocuments(paths));

Deno.test("text and JSONL read the same however they were saved", async () => {
  const notes = Deno.readTextFileSync(fixture("notes.md"));
  // Seven bytes a line on Windows: some CRLF and some character straddle the edge of a chunk.
  const long = "a🦕\n".repeat(70_000);
  const cases: [string, string, string[]][] = [
    [".md", notes, [notes]],
    [".TXT", long, [long]],
    [".jsonl", `\n${Deno.readTextFileSync(fixture("documents.jsonl"))}  \n`, [
      "The café opens at nine.",
      "Two lines,\nand a dinosaur: 🦕",
      "Crème brûlée costs 4 €.",
    ]],
  ];
  for (const [extension, text, expected] of cases) {
    for (const [form, bytes] of Object.entries(savedForms(text))) {
      using folder = folderOf({ [form + extension]: bytes });
      assertEquals(await read(folder.root), expected, form + extension);
    }
  }
});

Deno.test("a folder is read in name order, each file once, without what is not text", async () => {
  using folder = folderOf({
    "b.txt": "b",
    "a/z.md": "a",
    "c.jsonl": '{"text": "c"}',
    "blank.txt": " \n",
    "photo.png": Uint8Array.of(0x89, 0),
    ".git/notes.txt": "hidden",
    "node_modules/x/README.md": "package",
  });
  if (Deno.build.os !== "windows") Deno.symlinkSync(folder.root, folder.path("a/loop"));
  assertEquals(await read(folder.root, folder.path("b.txt")), ["a", "b", "c"]);
});

Deno.test("a long file with no break becomes bounded documents", async () => {
  const text = "x" + "🦕".repeat(1_100_000);
  using folder = folderOf({ "long.txt": text });
  const documents = await read(folder.root);
  assert(documents.join("") === text);
  for (const document of documents) {
    assertLessOrEqual(document.length, MAX_DOCUMENT_CHARACTERS);
    assert(document.isWellFormed());
  }
});

Deno.test("cutting loses nothing, and prefers the larger break", () => {
  assertEquals([...cutText("one two\n\nsix. a b", 14)], ["one two\n\n", "six. a b"]);
  assertEquals([...cutText("one two. six ten", 14)], ["one two.", " six ten"]);
  const random = new Random(1);
  for (let trial = 0; trial < 300; trial++) {
    const text = Array.from({ length: 80 }, () => random.pick([..."ab .\n🦕"])).join("");
    const limit = random.between(2, 40);
    const pieces = [...cutText(text, limit)];
    assertEquals(pieces.join(""), text);
    assert(pieces.every((piece) => piece && piece.length <= limit && piece.isWellFormed()));
  }
});

Deno.test("bad input names the file, the line and the mend", async () => {
  const lateLatin1 = new Uint8Array([...utf8("é\r\n".repeat(40_000)), 0xe9, 0x20]);
  const cases: [string, string | Uint8Array, ...string[]][] = [
    ["latin.txt", lateLatin1, "line 40001: not valid UTF-8", "Save it as UTF-8"],
    ["short.txt", utf8("a\n€").slice(0, -1), "line 2: not valid UTF-8"],
    ["odd.txt", savedForms("a\nb").utf16le.slice(0, -1), "line 2: not valid UTF-16LE"],
    ["binary.txt", "a\n\nb\0\n", "line 3: has a zero byte"],
    ["broken.jsonl", '{"text": "a"}\n\n{"text": "\x1b', "line 3: not valid JSON", "\\u001b"],
    ["key.jsonl", '{"body": "a"}', 'line 1: no "text" key', '["body"]'],
    ["null.jsonl", '{"text": "a"}\n{"text": null}\n', 'line 2: "text" is null'],
    ["paper.pdf", "%PDF", ".txt", "Convert it"],
    ["empty.txt", "", "no text"],
  ];
  for (const [name, content, ...phrases] of cases) {
    using folder = folderOf({ [name]: content });
    await assertRefused(() => read(folder.path(name)), folder.path(name), ...phrases);
  }
  using folder = folderOf({ "paper.pdf": "%PDF" });
  await assertRefused(() => read(folder.root), folder.root, "no file in a supported format");
  await assertRefused(() => read(folder.path("gone.txt")), "gone.txt: no such file");
});
