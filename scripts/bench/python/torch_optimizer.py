"""Our training step in PyTorch, from the formulas of nanochat at 92d63d4.

Its Muon also equilibrates rows and restores the Frobenius norm; ours does neither. PyTorch's own
Muon will not do: it lacks NorMuon, and works in bfloat16, which many processors multiply slowly.
"""

import math
from typing import TypedDict

import torch
from torch import Tensor
from torch_gpt import Weights

# Amsel et al., 2025: the coefficients of x, x^3 and x^5 in each of five rounds.
POLAR_EXPRESS = (
    (8.156554524902461, -22.48329292557795, 15.878769915207462),
    (4.042929935166739, -2.808917465908714, 0.5000178451051316),
    (3.8916678022926607, -2.772484153217685, 0.5060648178503393),
    (3.285753657755655, -2.3681294933425376, 0.46449024233003106),
    (2.3465413258596377, -1.7097828382687081, 0.42323551169305323),
)
NORMUON_BETA = 0.9


class Recipe(TypedDict):
    optimizer: str
    steps: int
    matrixLr: float
    embeddingLr: float
    unembeddingLr: float
    scalarLr: float
    weightDecay: float
    warmupSteps: int
    warmdownRatio: float
    finalLrFrac: float
    gradClip: float


def rate_factor(recipe: Recipe, step: int) -> float:
    if step < recipe["warmupSteps"]:
        return (step + 1) / recipe["warmupSteps"]
    warmdown = round(recipe["warmdownRatio"] * recipe["steps"])
    remaining = min(1.0, (recipe["steps"] - step) / warmdown) if warmdown else 1.0
    return remaining + (1 - remaining) * recipe["finalLrFrac"]


def adamw_settings(name: str, recipe: Recipe) -> tuple[float, tuple[float, float], float] | None:
    """The peak rate, the betas and the decay of a weight; None for the blocks' matrices."""
    smear = (0.4 * recipe["scalarLr"], (0.8, 0.95), 0.0)
    return {
        "head": (recipe["unembeddingLr"], (0.8, 0.96), 0.01),
        "embedding": (recipe["embeddingLr"], (0.8, 0.995), 0.001),
        "value_embedding": (0.5 * recipe["embeddingLr"], (0.8, 0.995), 0.01),
        "residual_scales": (0.01 * recipe["scalarLr"], (0.8, 0.95), 0.05),
        "x0_scales": (recipe["scalarLr"], (0.96, 0.95), 0.0),
        "smear_gate": smear,
        "smear_scale": smear,
        "backout_scale": smear,
    }.get(name.rpartition(".")[2])


def muon_update(
    weights: Tensor, gradients: Tensor, velocity: Tensor, power: Tensor, schedule: Tensor
) -> Tensor:
    """The next value of `weights` [count, out, in]. Advances `velocity` and `power` in place."""
    rate, momentum, decay = schedule.unbind()
    outputs, inputs = weights.shape[1:]

    def size(x: Tensor) -> Tensor:
        return torch.linalg.matrix_norm(x, keepdim=True)

    velocity.lerp_(gradients, 1 - momentum)
    x = gradients.lerp(velocity, momentum)
    x = x / (1.01 * size(x) + 1e-6)
    for linear, cubic, quintic in POLAR_EXPRESS:
        gram = x.mT @ x if outputs > inputs else x @ x.mT
        higher = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        left, right = (x, higher) if outputs > inputs else (higher, x)
        x = torch.baddbmm(x, left, right, beta=linear)

    power.lerp_(x.square().mean(2 if outputs >= inputs else 1, keepdim=True), 1 - NORMUON_BETA)
    evened = x * power.clamp_min(1e-10).rsqrt()
    update = evened * (size(x) / size(evened).clamp_min(1e-10))

    agrees = update * weights >= 0
    return weights - rate * math.sqrt(max(1, outputs / inputs)) * (
        update + decay * weights * agrees
    )


class Optimizer:
    """Clips, then takes a step of Muon or AdamW for the matrices and of AdamW for the rest."""

    def __init__(self, weights: Weights, recipe: Recipe, compiled: bool = False) -> None:
        self.weights = list(weights.values())
        self.recipe = recipe
        self.steps = 0
        self.update = torch.compile(muon_update, dynamic=False) if compiled else muon_update
        groups = []
        matrices = []
        for name, weight in weights.items():
            if settings := adamw_settings(name, recipe):
                peak, betas, decay = settings
                groups.append(dict(params=[weight], peak=peak, betas=betas, weight_decay=decay))
            else:
                matrices.append(weight)

        self.stacks: list[tuple[list[Tensor], Tensor, Tensor]] = []
        if recipe["optimizer"] == "adamw":
            groups.append(dict(params=matrices, peak=recipe["matrixLr"], cosine_decay=True))
        else:
            for outputs, inputs in sorted({matrix.shape for matrix in matrices}):
                alike = [matrix for matrix in matrices if matrix.shape == (outputs, inputs)]
                velocity = alike[0].new_zeros(len(alike), outputs, inputs)
                power = velocity.mean(2 if outputs >= inputs else 1, keepdim=True)
                self.stacks.append((alike, velocity, power))
        self.adamw = torch.optim.AdamW(groups, betas=(0.9, 0.95), eps=1e-10, fused=True)

    def step(self) -> float:
        """Uses the gradients up, and returns their norm before clipping."""
        recipe = self.recipe
        factor = rate_factor(recipe, self.steps)
        decay = recipe["weightDecay"] * math.cos(math.pi / 2 * self.steps / recipe["steps"]) ** 2
        momentum = 0.85 + 0.1 * min(1, self.steps / 300)
        norm = torch.nn.utils.clip_grad_norm_(self.weights, recipe["gradClip"] or math.inf)

        for group in self.adamw.param_groups:
            group["lr"] = factor * group["peak"]
            if group.get("cosine_decay"):
                group["weight_decay"] = decay
        self.adamw.step()

        schedule = norm.new_tensor([factor * recipe["matrixLr"], momentum, decay])
        with torch.no_grad():
            for alike, velocity, power in self.stacks:
                gradients = torch.stack([matrix.grad for matrix in alike])
                updated = self.update(torch.stack(alike), gradients, velocity, power, schedule)
                for matrix, value in zip(alike, updated, strict=True):
                    matrix.copy_(value)

        for weight in self.weights:
            weight.grad = None
        self.steps += 1
        return norm.item()
