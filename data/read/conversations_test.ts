import { assertEquals } from "@std/assert";
import { assertRefused, fixture, folderOf, savedForms } from "../_testing.ts";
import { readConversations } from "./conversations.ts";

Deno.test("conversations read the same however they were saved", async () => {
  const text = Deno.readTextFileSync(fixture("conversations.jsonl"));
  for (const bytes of Object.values(savedForms(text))) {
    using folder = folderOf({ "chat.jsonl": bytes });
    assertEquals(await Array.fromAsync(readConversations([folder.root])), [
      [
        { role: "system", content: "Be brief." },
        { role: "user", content: "Où est le café?" },
        { role: "assistant", content: "Ici." },
      ],
      [
        { role: "user", content: "2+3?" },
        {
          role: "assistant",
          content: [
            { type: "python", text: "2+3" },
            { type: "python_output", text: "5" },
            { type: "text", text: "It is 5." },
          ],
        },
      ],
    ]);
  }
});

Deno.test("a bad conversation names its line and message", async () => {
  const user = { role: "user", content: "a" };
  const assistant = { role: "assistant", content: "b" };
  const cases: [unknown, string][] = [
    [{ text: "a" }, 'line 2: no "messages" list; found the keys ["text"]'],
    [[user], "line 2: has no assistant message"],
    [[assistant], 'line 2, message 1: the role is "assistant", but must be "user"'],
    [[user, user], 'message 2: the role is "user", but must be "assistant"'],
    [[user, assistant, { role: "system", content: "c" }], 'message 3: the role is "system"'],
    [[{ from: "human", value: "a" }], 'message 1: needs "role" and "content"'],
    [[user, { role: "assistant", content: null }], "message 2: cannot read the content null"],
    [[{ role: "user", content: [{ type: "python", text: "1" }] }], "parts of type text."],
  ];
  for (const [record, phrase] of cases) {
    const lines = [[user, assistant], record].map((line) => JSON.stringify(line));
    using folder = folderOf({ "chat.jsonl": lines.join("\n") });
    const read = () => Array.fromAsync(readConversations([folder.root]));
    await assertRefused(read, "chat.jsonl", phrase);
  }
  using empty = folderOf({ "chat.jsonl": "\n" });
  await assertRefused(() => Array.fromAsync(readConversations([empty.root])), "no conversation");
});
