"""rustbpe with tiktoken, and Hugging Face tokenizers, on two threads. Their ids must be ours."""

import hashlib
import json
import os
import sys
import time
from array import array
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypedDict, TypeVar

import rustbpe
import tiktoken
from tokenizers import Encoding, Tokenizer, models, pre_tokenizers, trainers

T = TypeVar("T")

THREADS = 2
# Texts to encode at a time: all their ids at once would fill gigabytes.
BATCH = 128
os.environ["RAYON_NUM_THREADS"] = str(THREADS)


class Job(TypedDict):
    # Holds texts.json and our tokenizer.json.
    folder: str
    vocabSize: int
    # The SHA-256 of all our ids.
    expected: str


def read(job: Job, name: str) -> str:
    return Path(job["folder"], name).read_text(encoding="utf-8")


def time_encoding(
    job: Job,
    texts: list[str],
    encode: Callable[[list[str]], Sequence[T]],
    ids_of: Callable[[T], list[int]],
) -> float:
    seconds, digest = 0.0, hashlib.sha256()
    for first in range(0, len(texts), BATCH):
        start = time.perf_counter()
        encoded = encode(texts[first : first + BATCH])
        seconds += time.perf_counter() - start
        for one in encoded:
            digest.update(array("I", ids_of(one)))
        del encoded
    if digest.hexdigest() != job["expected"]:
        sys.exit("Its ids differ from ours.")
    return seconds


def run_rustbpe(job: Job) -> dict[str, float]:
    """tiktoken encodes with what rustbpe learned, so equal ids vouch for both."""
    texts, ours = json.loads(read(job, "texts.json")), json.loads(read(job, "tokenizer.json"))
    pattern = ours["pre_tokenizer"]["pretokenizers"][0]["pattern"]["Regex"]
    trainer = rustbpe.Tokenizer()
    start = time.perf_counter()
    size = job["vocabSize"] - len(ours["added_tokens"])
    trainer.train_from_iterator(iter(texts), size, pattern=pattern)
    training = time.perf_counter() - start

    ranks = {bytes(token): rank for token, rank in trainer.get_mergeable_ranks()}
    encoder = tiktoken.Encoding("peer", pat_str=pattern, mergeable_ranks=ranks, special_tokens={})

    def encode(batch: list[str]) -> list[list[int]]:
        return encoder.encode_ordinary_batch(batch, num_threads=THREADS)

    return {"training": training, "encoding": time_encoding(job, texts, encode, list)}


def run_tokenizers(job: Job) -> dict[str, float]:
    """Its trainer breaks ties another way, so it encodes with our vocabulary."""
    texts = json.loads(read(job, "texts.json"))
    ours = Tokenizer.from_str(read(job, "tokenizer.json"))
    ours.encode_special_tokens = True  # That is, encode their spellings as plain text.
    theirs = Tokenizer(models.BPE())
    theirs.pre_tokenizer = ours.pre_tokenizer
    trainer = trainers.BpeTrainer(
        vocab_size=job["vocabSize"] - len(ours.get_added_tokens_decoder()),
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    start = time.perf_counter()
    theirs.train_from_iterator(texts, trainer)
    training = time.perf_counter() - start
    shared = len(theirs.get_vocab().keys() & ours.get_vocab().keys())
    if shared < 0.95 * job["vocabSize"]:
        sys.exit(f"Only {shared} of the tokens that it learned are ours too.")

    def ids_of(encoding: Encoding) -> list[int]:
        return encoding.ids

    encoding = time_encoding(job, texts, ours.encode_batch_fast, ids_of)
    return {"training": training, "encoding": encoding}
