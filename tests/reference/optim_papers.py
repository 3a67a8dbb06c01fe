"""Float64 versions of the optimizers whose originals PyPI does not have. Matrices are [out, in]."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
# Yields the weight to train and the weight to evaluate after each gradient.
Steps = Iterator[tuple[Array, Array]]


def polar_express(steps: int) -> list[Array]:
    """The quintics of Amsel et al., 2025, for singular values from 1e-3, with 2% of slack."""
    low, high, found = 1e-3, 1.0, []
    for step in range(steps):
        start = max(low, 0.02 * high)
        points = np.linspace(start, high, 4)
        for _ in range(50):
            system = np.stack([points, points**3, points**5, [1, -1, 1, -1]], axis=1)
            c = np.linalg.solve(system, np.ones(4))[:3]
            points[1:3] = np.sqrt(np.sort(np.roots([5 * c[2], 3 * c[1], c[0]])))
        powers = np.array([1, 3, 5])
        if start > low:
            c *= 2 / (c @ low**powers + c @ high**powers)
        if step < steps - 1:
            c /= 1.02**powers
        found.append(c)
        low = float(c @ low**powers)
        high = 2 - low
    return found


def through_singular_values(matrix: Array, bound: float, quintics: list[Array]) -> Array:
    """What the matrix iterations do, done to the singular values instead."""
    u, s, vt = np.linalg.svd(matrix / bound, full_matrices=False)
    for a, b, c in quintics:
        s = a * s + b * s**3 + c * s**5
    return (u * s) @ vt


def normuon(update: Array, power: Array, beta: float, floor: float) -> Array:
    """Li et al., 2025, by row. Changes `power` in place."""
    power += (1 - beta) * ((update**2).mean(1, keepdims=True) - power)
    even = update / np.sqrt(np.maximum(power, floor))
    return even * np.linalg.norm(update) / max(float(np.linalg.norm(even)), 1e-30)


def cautious(update: Array, weight: Array, decay: float) -> Array:
    return update + decay * weight * (update * weight >= 0)


def adamw(w: Array, gradients: list[Array], lr: float, decay: float, beta: float) -> Steps:
    m, v = np.zeros_like(w), np.zeros_like(w)
    for t, g in enumerate(gradients, 1):
        m, v = beta * m + (1 - beta) * g, beta * v + (1 - beta) * g * g
        w = w * (1 - lr * decay) - lr * m / (1 - beta**t) / (np.sqrt(v / (1 - beta**t)) + 1e-8)
        yield w, w


def mindspore_muon(w: Array, gradients: list[Array], options: dict[str, Any]) -> Steps:
    """With the defaults of MindSpore Transformers."""
    if w.ndim != 2:
        yield from adamw(w, gradients, 0.02, 0.1, 0.95)
        return
    m = np.zeros_like(w)
    quintics = [np.array([3.4445, -4.775, 2.0315])] * 5
    for g in gradients:
        m = 0.95 * m + g
        ahead = g + 0.95 * m
        update = through_singular_values(ahead, float(np.linalg.norm(ahead)) + 1e-7, quintics)
        w = (
            w * (1 - 0.02 * 0.1)
            - 0.02 * options["matched_adamw_rms"] * max(w.shape) ** 0.5 * update
        )
        yield w, w


def polar_muon(w: Array, gradients: list[Array], options: dict[str, Any]) -> Steps:
    """Polar Express, NorMuon, muP's scaling and cautious decay."""
    lr = options["learning_rate"]
    if w.ndim != 2:
        yield from adamw(w, gradients, lr, 0.004, 0.95)
        return
    m, power, quintics = np.zeros_like(w), np.zeros((len(w), 1)), polar_express(options["ns_steps"])
    for g in gradients:
        m = 0.95 * m + 0.05 * g
        ahead = 0.05 * g + 0.95 * m
        u = through_singular_values(ahead, 1.01 * float(np.linalg.norm(ahead)) + 1e-6, quintics)
        u = normuon(u, power, options["normuon_beta"], 1e-10)
        w = w - lr * (w.shape[0] / w.shape[1]) ** 0.5 * cautious(u, w, options["weight_decay"])
        yield w, w


def radam_term(beta: float, t: int) -> float:
    top = 2 / (1 - beta) - 1
    rho = top - 2 * t * beta**t / (1 - beta**t)
    return ((rho - 4) * (rho - 2) * top / ((top - 4) * (top - 2) * rho)) ** 0.5 if rho > 4 else 0


def thorn(w: Array, gradients: list[Array], options: dict[str, Any]) -> Steps:
    """As pykeio/THORN is at 3e63d59, but that the weights first move on pass `update_rate`."""
    beta1, beta2 = options.get("betas", (0.95, 0.95))
    rms, decay = options.get("target_rms", 0.2), options.get("weight_decay", 0.1)
    matrix = w.ndim >= 2 and options.get("orthogonalize", True)
    m, z, power = np.zeros_like(w), w.copy(), np.zeros((len(w), 1))
    quintics, peak, total = polar_express(options.get("iters", 5)), 0.0, 0.0
    for t, g in enumerate(gradients, 1):
        lr = options["lr"] * (radam_term(beta2, t) if options.get("rectify") else 1)
        moves = t % options.get("update_rate", 1) == 0
        if matrix:
            m = beta1 * m + g
            if moves:
                ahead = g + beta1 * m
                bound = 1.02 * float(np.linalg.norm(ahead)) + 1e-8
                u = through_singular_values(ahead, bound, quintics)
                u = normuon(u, power, beta2, 1e-8) if beta2 else u
                scale = rms * max(w.shape) ** 0.5 if rms else max(1, len(w) / w.shape[1]) ** 0.5
                w = w - lr * scale * cautious(u, w, decay)
            yield w, w
            continue
        m = beta2 * m + (1 - beta2) * g * g
        u = cautious(g / (np.sqrt(m / (1 - beta2**t)) + 1e-8), w, decay * moves)
        peak = max(peak, lr)
        total += peak**2
        share = peak**2 / total if total else 0
        z = z - lr * u
        if moves:
            w = w + share * (z - w) + lr * (beta1 * (1 - share) - 1) * u
        yield w, (w - (1 - beta1) * z) / beta1


def inverse_root(matrix: Array, damping: float, degree: int) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * (values + damping) ** (-1 / degree)) @ vectors.T


def shampoo(w: Array, gradients: list[Array], options: dict[str, Any]) -> Steps:
    """Algorithm 2 of Gupta et al., 2018, by eigendecomposition, with grafting from Adam."""
    lr, beta1, beta2 = options["learning_rate"], options["momentum"], options.get("beta_2", 1)
    epsilon, every = options["epsilon"], options["precondition_frequency"]
    statistics = [np.zeros((n, n)) for n in w.shape]
    roots = [np.zeros((n, n)) for n in w.shape]
    m, v = np.zeros_like(w), np.zeros_like(w)
    for t, g in enumerate(gradients, 1):
        m, v = beta1 * m + (1 - beta1) * g, 0.999 * v + 0.001 * g * g
        u = m
        for axis, n in enumerate(w.shape):
            rows = np.moveaxis(g, axis, 0).reshape(n, -1)
            s = statistics[axis] = beta2 * statistics[axis] + (1 - beta2 or 1) * rows @ rows.T
            if n > options.get("max_preconditioner_dim", 1024):
                roots[axis] = np.diag((np.diag(s) + epsilon) ** (-0.5 / w.ndim))
            elif t < every or t % every == 0:
                damping = epsilon + 1e-5 * np.linalg.norm(s)
                roots[axis] = inverse_root(s, damping, 2 * w.ndim)
            u = np.moveaxis(np.tensordot(roots[axis], u, (1, axis)), 0, axis)
        if options["grafting"] == "adam":
            adam = m / (1 - beta1**t) / (np.sqrt(v / (1 - 0.999**t)) + 1e-8)
            u = u * np.linalg.norm(adam) / max(float(np.linalg.norm(u)), 1e-30)
        w = w - lr * u
        yield w, w
