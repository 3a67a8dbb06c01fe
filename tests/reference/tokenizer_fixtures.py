"""Writes tests/fixtures/tokenizer from rustbpe, tiktoken and Hugging Face tokenizers.

Run from the repository's root, with `deno` on PATH: python tests/reference/tokenizer_fixtures.py
"""

import json
import random
import subprocess
from pathlib import Path

import rustbpe
import tiktoken
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, trainers

FOLDER = Path("tests/fixtures/tokenizer")
VOCAB_SIZE = 700
PATTERN = (
    r"'(?i:[sdmt]|ll|ve|re)|[^\r\n\p{L}\p{N}]?+\p{L}+|\p{N}{1,2}"
    r"| ?[^\s\p{L}\p{N}]++[\r\n]*|\s*[\r\n]|\s+(?!\S)|\s+"
)
SPECIALS = ["<|bos|>"] + [
    f"<|{name}_{edge}|>"
    for name in ("user", "assistant", "python", "output")
    for edge in ("start", "end")
]

TEXTS = [
    "",
    "The ferry leaves at the turn of the tide, and the others wait for the weather.",
    "I'm sure they'll say we've won; it's Ann's. DON'T SHOUT, YOU'RE 'Very' 'llama' o'clock",
    "it'\u017fo it'\ufb06x it'\u00dfx it'\u212ax it\u2019s ''s 's'",
    "1 12 123 1234 3.14159 1,000,000 x2y \u0663\u0664\u0665 \u2167\u00bd\u00b2 \uff11\uff12\uff13",
    "def f(x):\r\n\tif x:\r\n\t\treturn {'a': [1, 2]};\n\n\n    pass  \n  ",
    "a \u00a0b\u2003\u2003c\u3000d\u0085e\u2028\u2029f\x0b\x0c\x1c\x1f g\u180e\u200b h   ",
    "\ufeffa mark first, \ufeff inside, and \ufffd \uffff \U0010ffff \x00\x00 \x7f\x1b[0m",
    "Съешь же ещё этих мягких французских булок. Καλημέρα κόσμε.",
    "今日は晴れです。明天会下雨吗？안녕하세요 مرحبا بالعالم नमस्ते दुनिया สวัสดีครับ",
    "cafe\u0301 caf\u00e9 Z\u0351\u036b\u0343a\u0363lgo \u01c5\u02b0",
    "🦕🦖 👩\u200d👩\u200d👧 🇳🇴 👍🏽!\n\n𝔘𝔫𝔦 𝟘𝟙𝟚",
    # Letters and digits new in Unicode 16, then new in 17, which all three read as symbols.
    "a\U000105c0b 1\U00010d4023 a\U00010940b 1\U00011de023",
    "".join(SPECIALS) + " <|endoftext|> <|bos|",
    "__proto__ constructor toString https://example.com/a?b=c&d=%20#e",
    "a" * 301 + " " * 130 + "ab" * 70 + "=" * 65 + "\n" * 33,
]
ALPHABET = "'''sSdmTlLvVeErR\u017fx中19\u0663    \t\r\n\n\u0085\u00a0\ufeff\u0301.!🦕"


def random_texts(seed: int, count: int) -> list[str]:
    rng = random.Random(seed)
    return ["".join(rng.choices(ALPHABET, k=rng.randint(1, 30))) for _ in range(count)]


def train_rustbpe(corpus: list[str], vocab_size: int) -> list[bytes]:
    """The bytes of each token but the special ones, by id."""
    trainer = rustbpe.Tokenizer()
    trainer.train_from_iterator(iter(corpus), vocab_size - len(SPECIALS), pattern=PATTERN)
    return [bytes(token) for token, _ in sorted(trainer.get_mergeable_ranks(), key=lambda t: t[1])]


def to_tiktoken(tokens: list[bytes]) -> tiktoken.Encoding:
    ranks = {token: rank for rank, token in enumerate(tokens)}
    return tiktoken.Encoding("fixture", pat_str=PATTERN, mergeable_ranks=ranks, special_tokens={})


def load_hugging_face(path: Path) -> Tokenizer:
    tokenizer = Tokenizer.from_file(str(path))
    tokenizer.encode_special_tokens = True  # That is, encode their spellings as plain text.
    return tokenizer


def train_ours(corpus: list[str], path: Path) -> None:
    script = f"""
        import {{ Tokenizer }} from "./tokenizer/mod.ts";
        const corpus = await new Response(Deno.stdin.readable).json();
        const tokenizer = await Tokenizer.train(corpus, {VOCAB_SIZE});
        Deno.writeTextFileSync(Deno.args[0], tokenizer.serialize());
    """
    subprocess.run(["deno", "eval", script, path], input=json.dumps(corpus).encode(), check=True)


def train_hugging_face(corpus: list[str], path: Path) -> None:
    """A file that we did not write: its special tokens come first, its bytes in another order."""
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Split(Regex(PATTERN), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    )
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=400,
        special_tokens=SPECIALS,
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator(corpus, trainer)
    tokenizer.save(str(path), pretty=False)


def main() -> None:
    corpus = TEXTS + random_texts(seed=1, count=100)
    train_ours(corpus, FOLDER / "tokenizer.json")
    train_hugging_face(corpus, FOLDER / "foreign.json")
    ours = load_hugging_face(FOLDER / "tokenizer.json")
    foreign = load_hugging_face(FOLDER / "foreign.json")
    tokens = train_rustbpe(corpus, VOCAB_SIZE)
    encoding = to_tiktoken(tokens)
    splitter = pre_tokenizers.Split(Regex(PATTERN), "isolated")
    assert [ours.token_to_id(name) for name in SPECIALS] == list(range(len(tokens), VOCAB_SIZE))

    cases = []
    for text in TEXTS + random_texts(seed=2, count=60):
        ids = encoding.encode_ordinary(text)
        assert ours.encode(text).ids == ids, text
        assert ours.decode(ids) == text, text
        chunks = [chunk for chunk, _ in splitter.pre_tokenize_str(text)]
        foreign_ids = foreign.encode(text).ids
        cases.append({"text": text, "chunks": chunks, "ids": ids, "foreignIds": foreign_ids})

    expected = {"corpus": corpus, "tokenLengths": [len(token) for token in tokens], "cases": cases}
    expected["tokenTexts"] = [token.decode(errors="replace") for token in tokens]
    (FOLDER / "expected.json").write_text(json.dumps(expected, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
