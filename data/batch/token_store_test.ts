import { assertEquals } from "@std/assert";
import { Random } from "../_random.ts";
import { TokenStore } from "./token_store.ts";

Deno.test({
  name: "a store reads back the same from memory, from its file and across both",
  sanitizeResources: false, // The file stays open for as long as the store is reachable.
  fn() {
    const random = new Random(1);
    for (const limit of [65_536, 65_537, 1 << 20]) {
      const store = new TokenStore(limit, 64);
      const expected: number[] = [];
      for (let trial = 0; trial < 200; trial++) {
        const tokens = Array.from({ length: random.between(0, 40) }, () => random.between(0, 999));
        tokens.push(limit - 1);
        store.append(tokens);
        expected.push(...tokens);
        const start = random.between(Math.max(0, expected.length - 120), expected.length);
        const end = start + random.between(0, 100);
        assertEquals([...store.slice(start, end)], expected.slice(start, end));
      }
      assertEquals([...store.slice(0, Infinity)], expected);
    }
  },
});
