"""Our two architectures in PyTorch: the reference of the tests, and the peer of the benchmark.

`modern` follows the formulas of nanochat at 92d63d4. `classic` is transformers' own model.
Configurations and weights have the names that they have in core/nn.
"""

from collections.abc import Callable
from typing import TypedDict

import torch
from torch import Tensor
from torch.nn import functional

Weights = dict[str, Tensor]
# From tokens [batch, length] to logits [batch, length, vocabulary].
Forward = Callable[[Tensor], Tensor]

LOGIT_CAP = 15.0
ROTARY_BASE = 100_000.0
# nanochat leaves rms_norm its default, which in float32 is this.
EPSILON = torch.finfo(torch.float32).eps


class Config(TypedDict):
    arch: str
    vocabSize: int
    depth: int
    width: int
    headDim: int
    kvHeads: int
    maxSeqLen: int
    windowPattern: str
    shortWindow: int


def weight_shapes(config: Config) -> dict[str, tuple[int, ...]]:
    vocabulary, depth, width = config["vocabSize"], config["depth"], config["width"]
    kv_width = config["kvHeads"] * config["headDim"]
    modern = config["arch"] == "modern"
    shapes: dict[str, tuple[int, ...]] = {
        "embedding": (vocabulary, width),
        "head": (vocabulary, width),
    }
    for layer in range(depth):
        block = {
            "query": (width, width),
            "key": (kv_width, width),
            "value": (kv_width, width),
            "output": (width, width),
            "up": (4 * width, width),
            "down": (width, 4 * width),
        }
        if modern and layer % 2 != depth % 2:
            block["value_embedding"] = (vocabulary, kv_width)
            block["value_gate"] = (config["kvHeads"], min(12, width))
        shapes |= {f"blocks.{layer}.{name}": shape for name, shape in block.items()}
    if modern:
        shapes |= {"residual_scales": (depth,), "x0_scales": (depth,), "backout_scale": (1,)}
        shapes |= {"smear_gate": (1, min(24, width)), "smear_scale": (1,)}
    return shapes


def normalize(x: Tensor) -> Tensor:
    return functional.rms_norm(x, x.shape[-1:], eps=EPSILON)


def gate(x: Tensor, weight: Tensor) -> Tensor:
    return functional.linear(x[..., : weight.shape[1]], weight).sigmoid()


class ModernGpt:
    """Reads whole rows, each of them one text."""

    def __init__(self, config: Config, weights: Weights) -> None:
        self.config = config
        self.weights = weights
        pairs = config["headDim"] // 2
        speeds = ROTARY_BASE ** -(torch.arange(pairs, dtype=torch.float64) / pairs)
        angles = torch.arange(config["maxSeqLen"]).view(-1, 1, 1) * speeds  # [position, 1, pairs]
        self.cos, self.sin = (part.to(weights["head"]) for part in (angles.cos(), angles.sin()))

    def logits(self, tokens: Tensor) -> Tensor:
        weights, depth = self.weights, self.config["depth"]
        embedded = normalize(functional.embedding(tokens, weights["embedding"]))
        before = functional.pad(embedded[:, :-1], (0, 0, 1, 0))
        x = x0 = embedded + weights["smear_scale"] * gate(embedded, weights["smear_gate"]) * before
        for layer in range(depth):
            x = weights["residual_scales"][layer] * x + weights["x0_scales"][layer] * x0
            x = x + self.attend(layer, normalize(x), tokens)
            hidden = functional.linear(normalize(x), weights[f"blocks.{layer}.up"]).relu().square()
            x = x + functional.linear(hidden, weights[f"blocks.{layer}.down"])
            if layer == depth // 2:
                halfway = x
        x = normalize(x - weights["backout_scale"] * halfway)
        return LOGIT_CAP * (functional.linear(x, weights["head"]) / LOGIT_CAP).tanh()

    def attend(self, layer: int, x: Tensor, tokens: Tensor) -> Tensor:
        weights, block = self.weights, f"blocks.{layer}."
        in_heads = (*tokens.shape, -1, self.config["headDim"])
        q, k, v = (
            functional.linear(x, weights[block + name]).view(in_heads)
            for name in ("query", "key", "value")
        )
        if block + "value_embedding" in weights:
            own = functional.embedding(tokens, weights[block + "value_embedding"]).view(in_heads)
            v = v + 3 * gate(x, weights[block + "value_gate"])[..., None] * own
        q, k = (1.2 * normalize(self.rotate(y)) for y in (q, k))
        mask = self.window_mask(layer, tokens.shape[1])
        mixed = functional.scaled_dot_product_attention(
            *(y.transpose(1, 2) for y in (q, k, v)),
            attn_mask=mask,
            is_causal=mask is None,
            enable_gqa=q.shape != k.shape,
        )
        return functional.linear(mixed.transpose(1, 2).flatten(2), weights[block + "output"])

    def rotate(self, x: Tensor) -> Tensor:
        cos, sin = self.cos[: x.shape[1]], self.sin[: x.shape[1]]
        low, high = x.chunk(2, dim=-1)
        return torch.cat((low * cos + high * sin, high * cos - low * sin), dim=-1)

    def window_mask(self, layer: int, length: int) -> Tensor | None:
        """None where the layer sees all that came before, for which PyTorch has a faster kernel."""
        pattern = self.config["windowPattern"]
        if pattern[layer % len(pattern)] == "L" or layer == self.config["depth"] - 1:
            return None
        distance = torch.arange(length)[:, None] - torch.arange(length)
        return (distance >= 0) & (distance <= self.config["shortWindow"])


def transformers_model(config: Config, weights: Weights) -> tuple[torch.nn.Module, Weights]:
    """NanoChatForCausalLM holding a copy of `weights`, and its parameters under our names."""
    # The import takes seconds, which must not count against PyTorch's time to start.
    from transformers import NanoChatConfig, NanoChatForCausalLM

    settings = NanoChatConfig(
        vocab_size=config["vocabSize"],
        hidden_size=config["width"],
        intermediate_size=4 * config["width"],
        num_hidden_layers=config["depth"],
        num_attention_heads=config["width"] // config["headDim"],
        num_key_value_heads=config["kvHeads"],
        max_position_embeddings=config["maxSeqLen"],
        eos_token_id=None,
        pad_token_id=None,
    )
    model = NanoChatForCausalLM(settings).to(weights["head"].dtype).eval()
    modules = {"embedding": "model.embed_tokens", "head": "lm_head"}
    for layer in range(config["depth"]):
        ours, theirs = f"blocks.{layer}.", f"model.layers.{layer}."
        for name in ("query", "key", "value", "output"):
            modules[ours + name] = f"{theirs}self_attn.{name[0]}_proj"
        modules |= {ours + "up": theirs + "mlp.fc1", ours + "down": theirs + "mlp.fc2"}
    model.load_state_dict({f"{path}.weight": weights[name] for name, path in modules.items()})
    return model, {name: model.get_parameter(f"{path}.weight") for name, path in modules.items()}
