"""Checks our merges and ids against rustbpe, tiktoken and tokenizers on real files, and times them.

Run from the repository's root: python tests/reference/tokenizer_compare.py FILE... [--copies N]
"""

import argparse
import json
import subprocess
import tempfile
import time
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from tokenizer_fixtures import SPECIALS, load_hugging_face, to_tiktoken, train_rustbpe

T = TypeVar("T")

OURS = """
    import { Tokenizer } from "./tokenizer/mod.ts";
    const { texts, copies, vocabSize, folder } = await new Response(Deno.stdin.readable).json();
    const corpus = Array(copies).fill(texts).flat();
    const start = performance.now();
    const tokenizer = await Tokenizer.train(corpus, vocabSize);
    const trained = performance.now();
    for (const text of corpus) tokenizer.encode(text);
    console.log(JSON.stringify([(trained - start) / 1e3, (performance.now() - trained) / 1e3]));
    Deno.writeTextFileSync(`${folder}/tokenizer.json`, tokenizer.serialize());
    texts.forEach((text, index) => {
      const ids = tokenizer.encode(text);
      if (tokenizer.decode(ids) !== text) throw new Error(`Text ${index} does not round-trip.`);
      Deno.writeFileSync(`${folder}/${index}.ids`, new Uint8Array(ids.buffer));
    });
"""


def timed(run: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return run(), time.perf_counter() - start


def compare(texts: list[str], copies: int, vocab_size: int, folder: Path) -> None:
    job = {"texts": texts, "copies": copies, "vocabSize": vocab_size, "folder": str(folder)}
    output = subprocess.check_output(["deno", "eval", OURS], input=json.dumps(job).encode())
    our_training, our_encoding = json.loads(output)

    corpus = texts * copies
    tokens, their_training = timed(lambda: train_rustbpe(corpus, vocab_size))
    encoding = to_tiktoken(tokens)
    expected, their_encoding = timed(lambda: encoding.encode_ordinary_batch(corpus, num_threads=2))

    hugging_face = load_hugging_face(folder / "tokenizer.json")
    assert hugging_face.get_vocab_size() == len(tokens) + len(SPECIALS)
    for index, token in enumerate(tokens):
        assert hugging_face.decode([index]) == token.decode(errors="replace"), f"token {index}"
    for index, text in enumerate(texts):
        ids = array("I", (folder / f"{index}.ids").read_bytes()).tolist()
        assert ids == expected[index], f"text {index} differs from rustbpe with tiktoken"
        assert ids == hugging_face.encode(text).ids, f"text {index} differs from tokenizers"

    megabytes = sum(len(text.encode()) for text in corpus) / 1e6
    print(f"equal: {len(tokens) - 256} merges, {sum(map(len, expected[: len(texts)]))} ids")
    for name, seconds in [
        ("training, ours", our_training),
        ("training, rustbpe", their_training),
        ("encoding, ours", our_encoding),
        ("encoding, tiktoken", their_encoding),
    ]:
        print(f"{name}: {megabytes / seconds:.1f} MB/s on {megabytes:.1f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--copies", type=int, default=1)
    parser.add_argument("--vocab-size", type=int, default=32768)
    args = parser.parse_args()
    texts = [path.read_bytes().decode(errors="replace") for path in args.files]
    with tempfile.TemporaryDirectory() as folder:
        compare(texts, args.copies, args.vocab_size, Path(folder))


if __name__ == "__main__":
    main()
