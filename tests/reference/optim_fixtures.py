"""Writes tests/fixtures/optim/originals.json: 20 steps of each optimizer, by its original.

pip install keras==3.16.0 schedulefree==1.4.1 torch==2.16.0, then run this file.
"""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

os.environ["KERAS_BACKEND"] = "torch"

import keras
import numpy as np
import optim_papers as papers
import schedulefree
import torch

STEPS = 20
SHAPES = {"tall": (6, 4), "wide": (4, 6), "vector": (5,), "zero": (6, 4), "kernel": (4, 3, 2)}
USUAL = ("tall", "wide", "vector", "zero")
MATRICES = ("tall", "wide", "zero")
Case = dict[str, Any]

random = np.random.default_rng(5)
INITIAL = {name: random.normal(0, 0.4, shape).round(3) for name, shape in SHAPES.items()}
# Sizes that change from step to step, with a step of zeros in the middle.
SIZES = random.choice([0.1, 0.3, 1.0], STEPS) * (np.arange(STEPS) != 7)
GRADIENTS = {
    name: [(random.normal(0.2, 1, shape) * size * (name != "zero")).round(4) for size in SIZES]
    for name, shape in SHAPES.items()
}
FALLING = keras.optimizers.schedules.ExponentialDecay(0.05, 5, 0.5)


def listed(weights: dict[str, Any]) -> dict[str, list[float]]:
    flat = {name: keras.ops.convert_to_numpy(w).ravel() for name, w in weights.items()}
    return {name: [float(f"{x:.8g}") for x in values] for name, values in flat.items()}


def by_keras(
    title: str,
    optimizer: keras.optimizers.Optimizer,
    names: tuple[str, ...] = USUAL,
    spared: str = "",
    overflows: tuple[int, ...] = (),
) -> Case:
    weights = {n: keras.Variable(INITIAL[n], dtype="float32", name=n) for n in names}
    serialized = keras.optimizers.serialize(optimizer)
    if spared:
        optimizer.exclude_from_weight_decay(var_names=[spared])
        serialized["config"]["exclude_from_weight_decay"] = [spared]
    optimizer.build(list(weights.values()))
    for step in range(STEPS):
        scale = float(optimizer.scale_loss(torch.tensor(1.0)))
        gradients = [torch.tensor(GRADIENTS[n][step] * scale).float() for n in names]
        if step in overflows:
            gradients[0][0, 0] = torch.inf
        optimizer.apply(gradients, list(weights.values()))
    case = {"title": f"Keras: {title}", "optimizer": serialized, "trained": listed(weights)}
    if overflows:
        case |= {"overflows": overflows, "lossScale": float(optimizer.scale_loss(1.0))}
    if optimizer.use_ema:
        optimizer.finalize_variable_values(list(weights.values()))
        case["evaluated"] = listed(weights)
    return case


def earlier_keras_muon() -> Case:
    """Keras now has neither Jordan's scaling nor flattening, so they are done around it."""
    options = {"ns_steps": 6, "adam_lr_ratio": 0.1, "weight_decay": 0.1, "adam_weight_decay": 0.1}
    optimizer = keras.optimizers.Muon(0.02, **options)
    flat = {"kernel": INITIAL["kernel"].reshape(4, 6)}
    flat_gradients = {"kernel": [g.reshape(4, 6) for g in GRADIENTS["kernel"]]}
    with (
        mock.patch.dict(INITIAL, flat),
        mock.patch.dict(GRADIENTS, flat_gradients),
        mock.patch.object(
            keras.optimizers.Muon, "lr_adjust", lambda _, x: x * max(1, len(x) / x.shape[1]) ** 0.5
        ),
    ):
        case = by_keras("Muon as it was earlier", optimizer, (*USUAL, "kernel"))
    case["optimizer"]["config"] |= {"scaling": "jordan", "flatten": True}
    return case


def by_torch(
    original: Callable[..., Any],
    name: str,
    options: dict[str, Any],
    ours: dict[str, Any],
    names: tuple[str, ...] = USUAL,
    theirs: dict[str, Any] | None = None,
) -> Case:
    """Both take `options`. The rate falls, which shows on which side of the momentum it is."""
    weights = {n: torch.tensor(INITIAL[n]).float().requires_grad_() for n in names}
    optimizer = original(weights.values(), **options, **theirs or {})
    averages = hasattr(optimizer, "train")
    if averages:
        optimizer.train()
    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = float(FALLING(step))
        for n, weight in weights.items():
            weight.grad = torch.tensor(GRADIENTS[n][step]).float()
        # Muon would round to bfloat16.
        with mock.patch.object(torch, "bfloat16", torch.float32):
            optimizer.step()
    config = options | ours | {"learning_rate": keras.optimizers.schedules.serialize(FALLING)}
    case = {
        "title": f"{'schedulefree' if averages else 'PyTorch'}: {name} {options | (theirs or {})}",
        "optimizer": {"class_name": name, "config": config},
        "trained": listed(weights),
    }
    if averages:
        optimizer.eval()
        case["evaluated"] = listed(weights)
    return case


def by_paper(
    name: str,
    steps: Callable[..., papers.Steps],
    options: dict[str, Any],
    names: tuple[str, ...] = USUAL,
) -> Case:
    last = {n: list(steps(INITIAL[n], GRADIENTS[n], options))[-1] for n in names}
    case = {
        "title": f"float64: {name} {options}",
        "optimizer": {"class_name": name, "config": options},
        "trained": listed({n: pair[0] for n, pair in last.items()}),
    }
    if name == "thorn":
        case["evaluated"] = listed({n: pair[1] for n, pair in last.items()})
    return case


def keras_cases() -> list[Case]:
    k = keras.optimizers
    # Epsilons are large, so that one in the wrong place shows.
    eps = {"epsilon": 1e-2}
    penalties = {f"{p}_regularization_strength": 0.2 for p in ("l1", "l2", "l2_shrinkage")}
    muon = {"weight_decay": 0.2, "adam_weight_decay": 0.4, "adam_lr_ratio": 0.5, "adam_beta_1": 0.8}
    quintic = {"muon_a": 1.875, "muon_b": -1.25, "muon_c": 0.375, "ns_steps": 7}
    return [
        by_keras("SGD", k.SGD(0.05)),
        by_keras("SGD with momentum", k.SGD(FALLING, momentum=0.9, weight_decay=0.1)),
        by_keras("SGD with Nesterov momentum", k.SGD(FALLING, momentum=0.9, nesterov=True)),
        by_keras("Adam", k.Adam(0.03)),
        by_keras("AMSGrad", k.Adam(0.03, beta_2=0.7, amsgrad=True, **eps)),
        by_keras("AdamW, with an exclusion", k.AdamW(FALLING, 0.3, **eps), spared="wide"),
        by_keras("Nadam", k.Nadam(0.03, beta_2=0.9, **eps)),
        by_keras("Adamax", k.Adamax(0.03, beta_2=0.9, **eps)),
        by_keras("Adagrad", k.Adagrad(0.1, **eps)),
        by_keras("Adadelta", k.Adadelta(1.0, epsilon=1e-4)),
        by_keras("RMSprop", k.RMSprop(0.02, **eps)),
        by_keras("RMSprop, centered", k.RMSprop(FALLING, momentum=0.5, centered=True, **eps)),
        by_keras("Ftrl", k.Ftrl(0.2)),
        by_keras("Ftrl with penalties", k.Ftrl(0.3, -0.7, beta=0.1, weight_decay=0.1, **penalties)),
        by_keras("Adafactor", k.Adafactor(0.3, clip_threshold=0.9, weight_decay=0.05), (*SHAPES,)),
        by_keras("Lamb", k.Lamb(0.05, weight_decay=0.1, **eps)),
        by_keras("Lion", k.Lion(0.02, weight_decay=0.1)),
        by_keras("Muon", k.Muon(0.05, **muon), (*SHAPES,), spared="zero"),
        by_keras("Muon, unscaled", k.Muon(0.03, rms_rate=None, nesterov=False, **quintic)),
        by_keras("Muon, excluding", k.Muon(0.03, exclude_layers=["^w"], weight_decay=None)),
        earlier_keras_muon(),
        by_keras("clipnorm", k.SGD(0.05, clipnorm=1.5)),
        by_keras("clipvalue", k.SGD(0.05, clipvalue=0.4)),
        by_keras("global_clipnorm", k.SGD(0.05, global_clipnorm=3.0)),
        by_keras("EMA", k.SGD(0.05, use_ema=True, ema_momentum=0.8)),
        by_keras(
            "EMA, overwriting",
            k.SGD(0.05, use_ema=True, ema_momentum=0.8, ema_overwrite_frequency=6),
        ),
        by_keras("accumulation", k.Adam(0.05, gradient_accumulation_steps=3, **eps)),
        by_keras("a fixed loss scale", k.SGD(0.05, loss_scale_factor=100.0, global_clipnorm=3.0)),
        by_keras(
            "dynamic loss scaling",
            k.LossScaleOptimizer(k.Adam(FALLING, **eps), dynamic_growth_steps=3),
            overflows=(0, 5, 6, 11),
        ),
    ]


def torch_cases() -> list[Case]:
    t, place, eps = torch.optim, {"convention": "torch"}, {"eps": 1e-2}
    adam = {"betas": (0.8, 0.9)} | eps
    muons = {"original": "jordan", "match_rms_adamw": "moonlight", "spectral_unclamped": "mup"}
    free = schedulefree.AdamWScheduleFree
    return [
        by_torch(t.SGD, "sgd", {"momentum": 0.9, "nesterov": True}, place),
        by_torch(t.Adam, "adam", adam | {"amsgrad": True}, place),
        by_torch(t.AdamW, "adamw", adam | {"weight_decay": 0.3}, place),
        by_torch(t.NAdam, "nadam", adam | {"momentum_decay": 0.004}, {}),
        by_torch(t.Adamax, "adamax", adam, place),
        by_torch(t.Adagrad, "adagrad", eps | {"initial_accumulator_value": 0}, place),
        by_torch(t.Adadelta, "adadelta", eps | {"rho": 0.9}, {}),
        by_torch(
            t.RMSprop, "rmsprop", eps | {"alpha": 0.9, "momentum": 0.5, "centered": True}, place
        ),
        *(
            by_torch(
                t.Muon,
                "muon",
                {"weight_decay": 0.1},
                {"scaling": ours},
                MATRICES,
                {"adjust_lr_fn": theirs},
            )
            for theirs, ours in muons.items()
        ),
        by_torch(free, "schedule_free_adamw", {}, {}),
        by_torch(
            free,
            "schedule_free_adamw",
            adam | {"weight_decay": 0.3, "warmup_steps": 6, "r": 0.5, "weight_lr_power": 1},
            {},
        ),
    ]


def paper_cases() -> list[Case]:
    polar = {
        "orthogonalizer": "polar_express",
        "ns_steps": 6,
        "normuon_beta": 0.9,
        "scaling": "mup",
    }
    polar |= {"learning_rate": 0.03, "cautious": True, "weight_decay": 0.2}
    polar |= {"adamw_betas": (0.95, 0.95), "adamw_eps": 1e-8, "convention": "torch"}
    paper = {"learning_rate": 0.1, "momentum": 0, "epsilon": 1e-2, "precondition_frequency": 1}
    grafted = {"learning_rate": 0.03, "momentum": 0.9, "epsilon": 1e-2, "precondition_frequency": 6}
    grafted |= {"beta_2": 0.9, "max_preconditioner_dim": 5}
    return [
        by_paper("muon", papers.polar_muon, polar),
        by_paper("mindspore_muon", papers.mindspore_muon, {"matched_adamw_rms": 0.3}),
        by_paper("thorn", papers.thorn, {"lr": 0.03}),
        by_paper("thorn", papers.thorn, {"lr": 0.05, "rectify": True, "betas": (0.9, 0.8)}),
        by_paper(
            "thorn", papers.thorn, {"lr": 0.03, "target_rms": 0, "betas": (0.9, 0), "iters": 6}
        ),
        by_paper("thorn", papers.thorn, {"lr": 0.03, "orthogonalize": False}),
        by_paper("thorn", papers.thorn, {"lr": 0.03, "gradient_release": True, "update_rate": 4}),
        by_paper("shampoo", papers.shampoo, paper | {"grafting": "none"}, (*SHAPES,)),
        by_paper("shampoo", papers.shampoo, grafted | {"grafting": "adam"}),
    ]


def inverse_roots() -> list[Case]:
    """Of a singular matrix, so that the damping alone sets the smallest eigenvalues."""
    factor = random.normal(0, 1, (12, 8)) * np.logspace(0, -2, 8)
    matrix = (factor @ factor.T).astype(np.float32).astype(np.float64)
    damping = 1e-5 * float(np.linalg.norm(matrix))
    return [
        {"degree": degree, "damping": damping, "matrix": matrix.ravel().tolist()}
        | listed({"root": papers.inverse_root(matrix, damping, degree)})
        for degree in (2, 4)
    ]


def main() -> None:
    classes = "SGD Adam AdamW Nadam Adamax Adagrad Adadelta RMSprop Ftrl Adafactor Lamb Lion Muon"
    fixture = {
        "parameters": {
            name: {
                "shape": shape,
                "initial": INITIAL[name].ravel().tolist(),
                "gradients": [g.ravel().tolist() for g in GRADIENTS[name]],
            }
            for name, shape in SHAPES.items()
        },
        "defaults": [
            keras.optimizers.serialize(getattr(keras.optimizers, c)()) for c in classes.split()
        ],
        "cases": keras_cases() + torch_cases() + paper_cases(),
        "roots": inverse_roots(),
    }
    path = Path(__file__).parent.parent / "fixtures" / "optim" / "originals.json"
    path.write_text(json.dumps(fixture, separators=(",", ":"), allow_nan=False) + "\n")


if __name__ == "__main__":
    main()
