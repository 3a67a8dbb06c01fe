"""Writes tests/fixtures/model from PyTorch and transformers, in float64 wherever they allow it.

Run from the repository's root:
PYTHONPATH=scripts/bench/python python tests/reference/model_fixtures.py

Each packed text goes through the model alone, so the reference knows nothing of packing.
"""

import json
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor
from torch_gpt import Config, Forward, ModernGpt, Weights, transformers_model, weight_shapes
from torch_optimizer import Optimizer, Recipe

FOLDER = Path("tests/fixtures/model")
VERSION = 1
VOCAB_SIZE = 37
LENGTH = 19
# To keep the files small, a first weight is stored as a byte b, for (b + 0.5) / 64: never zero.
LEVELS = 64
# The ranges of the first weights. The head's is wide, to bring the logits up against their cap.
RANGES = {
    "embedding": (-1.5, 1.5),
    "value_embedding": (-0.8, 0.8),
    "head": (-1.9, 1.9),
    "residual_scales": (0.7, 1.3),
    "x0_scales": (0.1, 0.5),
    "smear_scale": (0.4, 0.9),
    "backout_scale": (0.2, 0.5),
}
MATRIX_RANGE = (-0.35, 0.35)


def configure(arch: str, depth: int, heads: int, head_dim: int, kv_heads: int) -> Config:
    return Config(
        arch=arch,
        vocabSize=VOCAB_SIZE,
        depth=depth,
        width=heads * head_dim,
        headDim=head_dim,
        kvHeads=kv_heads,
        maxSeqLen=LENGTH,
        windowPattern="S" if arch == "modern" else "L",
        shortWindow=5,
    )


def random_model(config: Config) -> tuple[Forward, Weights, dict[str, Tensor]]:
    """The model, its weights, and their stored form."""
    stored, weights = {}, {}
    for name, shape in weight_shapes(config).items():
        low, high = RANGES.get(name.rpartition(".")[2], MATRIX_RANGE)
        levels = torch.randint(round(low * LEVELS), round(high * LEVELS), shape, dtype=torch.int8)
        stored[f"initial/{name}"] = levels
        weights[name] = ((levels.double() + 0.5) / LEVELS).requires_grad_()
    if config["arch"] == "modern":
        return ModernGpt(config, weights).logits, weights, stored
    model, weights = transformers_model(config, weights)
    return lambda tokens: model(tokens, use_cache=False).logits, weights, stored


def random_batch(rows: int, ignored: float) -> dict[str, Tensor]:
    """The first row is one text and the others are packed. A token hints at its target."""
    tokens = torch.randint(VOCAB_SIZE, (rows, LENGTH))
    targets = (3 * tokens + torch.randint(3, tokens.shape)) % VOCAB_SIZE
    targets[torch.rand(tokens.shape) < ignored] = -1
    starts = torch.rand(tokens.shape) < 0.15
    starts[0] = False
    columns = torch.arange(LENGTH)
    positions = columns - (starts * columns).cummax(1).values
    return {"tokens": tokens, "targets": targets, "positions": positions}


def evaluate(forward: Forward, batch: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The logits [n, vocabulary] and the losses [n]."""
    starts = (batch["positions"].flatten() == 0).nonzero().flatten()
    texts = batch["tokens"].flatten().tensor_split(starts[1:])
    logits = torch.cat([forward(text[None])[0] for text in texts])
    targets = batch["targets"].flatten()
    losses = torch.nn.functional.cross_entropy(logits, targets, ignore_index=-1, reduction="none")
    return logits, losses


def save(name: str, tensors: dict[str, Tensor], **settings: object) -> None:
    narrow = {
        key: value.detach().to(torch.float32 if value.is_floating_point() else torch.int8)
        for key, value in tensors.items()
    }
    metadata = {"settings": json.dumps({"version": VERSION, "levels": LEVELS, **settings})}
    save_file(narrow, FOLDER / f"{name}.safetensors", metadata)


def write_gradients(name: str, config: Config, rows: int, keep_logits: bool = True) -> None:
    torch.manual_seed(0)
    forward, weights, tensors = random_model(config)
    batch = random_batch(rows, ignored=0.25)
    logits, losses = evaluate(forward, batch)
    loss = losses.sum() / (batch["targets"] >= 0).sum()
    loss.backward()
    tensors |= batch | {"loss": loss, "losses": losses}
    tensors |= {"logits": logits} if keep_logits else {}
    tensors |= {f"gradient/{key}": weight.grad for key, weight in weights.items()}
    save(name, tensors, config=config, rows=rows)


def write_training(name: str, config: Config, rule: str, clip: float) -> None:
    torch.manual_seed(0)
    recipe = Recipe(
        optimizer=rule,
        steps=20,
        matrixLr=0.02 if rule == "muon" else 0.01,
        embeddingLr=0.1,
        unembeddingLr=0.04,
        scalarLr=0.05,
        weightDecay=0.1,
        warmupSteps=3,
        warmdownRatio=0.5,
        finalLrFrac=0.1,
        gradClip=clip,
    )
    rows = 3
    forward, weights, tensors = random_model(config)
    optimizer = Optimizer(weights, recipe)
    batches, losses, norms = [], [], []
    for _ in range(recipe["steps"]):
        pair = [random_batch(rows, ignored) for ignored in (0.1, 0.7)]
        whole = {key: torch.cat([batch[key] for batch in pair]) for key in pair[0]}
        loss = evaluate(forward, whole)[1].sum() / (whole["targets"] >= 0).sum()
        loss.backward()
        batches.append(whole)
        losses.append(loss.item())
        norms.append(optimizer.step())
    clipped = sum(norm > clip for norm in norms)
    assert 3 <= clipped <= len(norms) - 3, f"Some steps must clip and some not: {norms}"
    tensors |= {key: torch.stack([batch[key] for batch in batches]) for key in batches[0]}
    tensors |= {"losses": torch.tensor(losses), "norms": torch.tensor(norms)}
    tensors |= {f"final/{key}": weight for key, weight in weights.items()}
    save(name, tensors, config=config, rows=rows, recipe=recipe)


def main() -> None:
    torch.set_num_threads(1)
    # Below depth 3, backout only rescales what is then normalized: its gradient is mere rounding.
    write_gradients("classic_gradients", configure("classic", 2, 4, 6, 2), rows=3)
    write_gradients("modern_gradients", configure("modern", 3, 6, 6, 2), rows=3)
    write_gradients("chunked_gradients", configure("modern", 3, 1, 6, 1), 59, keep_logits=False)
    write_training("classic_muon", configure("classic", 2, 3, 6, 1), "muon", clip=3.0)
    write_training("modern_muon", configure("modern", 3, 4, 4, 2), "muon", clip=3.0)
    write_training("modern_adamw", configure("modern", 3, 1, 10, 1), "adamw", clip=2.0)


if __name__ == "__main__":
    main()
