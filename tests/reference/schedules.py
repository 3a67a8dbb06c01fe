"""Writes tests/fixtures/schedules/originals.json: our configs, with their originals' values.

Run from the repository's root, with keras, torch and transformers installed:

    KERAS_BACKEND=torch python tests/reference/schedules.py
"""

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import keras
import torch
import transformers
from torch.optim import lr_scheduler
from transformers import optimization

OUTPUT = Path("tests/fixtures/schedules/originals.json")
PEAK, TOTAL, WARMUP = 0.02, 40, 6

Case = dict[str, Any]


def case(original: str, config: dict[str, Any], values: list[float]) -> Case:
    return {"original": original, "config": config, "values": [float(f"{v:.8g}") for v in values]}


def stepped(make: Callable[..., lr_scheduler.LRScheduler], *arguments: object) -> list[float]:
    """The rates that a PyTorch scheduler gives its optimizer."""
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=PEAK)
    scheduler = make(optimizer, *arguments)
    rates = []
    for _ in range(TOTAL + 1):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    return rates


def from_keras() -> Iterator[Case]:
    decay = {"initial_learning_rate": PEAK, "decay_steps": 12}
    restarts = {"initial_learning_rate": PEAK, "first_decay_steps": 7}
    cases: list[tuple[str, dict[str, Any]]] = [
        ("ExponentialDecay", {**decay, "decay_rate": 0.5}),
        ("ExponentialDecay", {**decay, "decay_rate": 0.5, "staircase": True}),
        ("InverseTimeDecay", {**decay, "decay_rate": 0.7}),
        ("InverseTimeDecay", {**decay, "decay_rate": 0.7, "staircase": True}),
        ("PolynomialDecay", decay),
        ("PolynomialDecay", {**decay, "end_learning_rate": 0.001, "power": 2, "cycle": True}),
        ("CosineDecay", decay),
        ("CosineDecay", {**decay, "alpha": 0.1, "warmup_target": 0.05, "warmup_steps": 5}),
        ("CosineDecayRestarts", restarts),
        ("CosineDecayRestarts", {**restarts, "t_mul": 1.0, "m_mul": 0.8, "alpha": 0.1}),
        ("PiecewiseConstantDecay", {"boundaries": [5, 20], "values": [0.02, 0.01, 0.001]}),
    ]
    for name, options in cases:
        schedule = getattr(keras.optimizers.schedules, name)(**options)
        values = [float(schedule(step)) for step in range(TOTAL + 1)]
        yield case(f"keras {keras.__version__}", {"type": name, **options}, values)


def from_torch() -> Iterator[Case]:
    original = f"torch {torch.__version__}"
    config = {"type": "CosineAnnealingLR", "base_lr": PEAK, "t_max": 15, "eta_min": 0.001}
    yield case(original, config, stepped(lr_scheduler.CosineAnnealingLR, 15, 0.001))
    for growth in (1, 2, 3):
        config = {"type": "CosineAnnealingWarmRestarts", "base_lr": PEAK, "t_0": 3}
        values = stepped(lr_scheduler.CosineAnnealingWarmRestarts, 3, growth, 0.001)
        yield case(original, {**config, "t_mult": growth, "eta_min": 0.001}, values)


def from_transformers() -> Iterator[Case]:
    """MindSpore Transformers' warm-up schedules have the formulas of these."""
    stable = {"num_decay_steps": 10, "decay_type": "linear", "min_lr_ratio": 0.0}
    cases: list[tuple[str, dict[str, Any], str, dict[str, Any]]] = [
        ("ConstantWarmUpLR", {}, "constant_with_warmup", {}),
        ("LinearWithWarmUpLR", {}, "linear", {}),
        ("CosineWithWarmUpLR", {}, "cosine", {}),
        ("CosineWithWarmUpLR", {"num_cycles": 1.5}, "cosine", {"num_cycles": 1.5}),
        ("CosineWithWarmUpLR", {"lr_end": 0.002}, "cosine_with_min_lr", {"min_lr": 0.002}),
        (
            "CosineWithRestartsAndWarmUpLR",
            {"num_cycles": 3},
            "cosine_with_restarts",
            {"num_cycles": 3},
        ),
        ("PolynomialWithWarmUpLR", {}, "polynomial", {}),
        (
            "PolynomialWithWarmUpLR",
            {"power": 2, "lr_end": 0.001},
            "polynomial",
            {"power": 2, "lr_end": 0.001},
        ),
        (
            "WarmUpStableDecayLR",
            {"decay_start_ratio": 0.75, "lr_end": 0},
            "warmup_stable_decay",
            stable,
        ),
        (
            "ConstantWithCoolDownLR",
            {"keep_steps": 24, "decay_steps": 10},
            "warmup_stable_decay",
            {**stable, "decay_type": "cosine"},
        ),
    ]
    shared = {"learning_rate": PEAK, "warmup_steps": WARMUP, "total_steps": TOTAL}
    for name, ours, their_name, theirs in cases:
        values = stepped(partial(optimization.get_scheduler, their_name), WARMUP, TOTAL, theirs)
        original = f"transformers {transformers.__version__}"
        yield case(original, {"type": name, **shared, **ours}, values)


def main() -> None:
    cases = [*from_keras(), *from_torch(), *from_transformers()]
    OUTPUT.write_text("[\n" + ",\n".join(json.dumps(case) for case in cases) + "\n]\n")


if __name__ == "__main__":
    main()
