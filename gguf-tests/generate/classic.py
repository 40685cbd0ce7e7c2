"""Llama and its kin, in which every layer attends to a cache of its own."""

from collections.abc import Callable

import numpy as np
import parts
from builder import Model, Shape


def llama_of(shape: Shape, rope_base: float, *, quantized: bool = False) -> Model:
    """The `llama` architecture in any shape."""
    model = Model("llama", shape, quantized=quantized)
    model.keys["rope.freq_base"] = rope_base
    parts.embeddings(model)
    for layer in model.layers():
        parts.attention(model, layer)
        parts.feed_forward(model, layer)
    return model


def llama(head_size: int = 64) -> Model:
    """Llama 3, with 2 query heads per KV head."""
    return llama_of(Shape(head_size=head_size), 500_000.0)


def mistral() -> Model:
    """Mistral 7B's files say `llama`, with 4 query heads per KV head and no window."""
    return llama_of(Shape(heads=8), 1_000_000.0)


def llama_8b_shape(layers: int = 2, context: int = 131072) -> Model:
    """Layers the size of Llama 3.1 8B's, which has 32."""
    shape = Shape(
        layers=layers,
        embedding=4096,
        feed_forward=14336,
        heads=32,
        kv_heads=8,
        head_size=128,
        context=context,
    )
    return llama_of(shape, 500_000.0, quantized=True)


def qwen2() -> Model:
    """QKV biases, and 7 query heads per KV head."""
    # The embedding has to be as wide as all heads, which leaves room for little else.
    shape = Shape(layers=2, embedding=7 * 64, feed_forward=64, heads=7, kv_heads=1)
    model = Model("qwen2", shape)
    model.keys["rope.freq_base"] = 1_000_000.0
    parts.tied_embeddings(model)
    for layer in model.layers():
        parts.attention(model, layer)
        parts.qkv_biases(model, layer)
        parts.feed_forward(model, layer)
    return model


def qwen3_of(
    architecture: str, shape: Shape, feed_forward: Callable[[Model, str], None]
) -> Model:
    """Normed queries and keys."""
    model = Model(architecture, shape)
    model.keys["rope.freq_base"] = 1_000_000.0
    parts.embeddings(model)
    for layer in model.layers():
        parts.attention(model, layer)
        parts.qk_norms(model, layer)
        feed_forward(model, layer)
    return model


def qwen3() -> Model:
    """Heads of 128."""
    return qwen3_of("qwen3", Shape(head_size=128), parts.feed_forward)


def qwen3moe() -> Model:
    """Experts, and 3 query heads per KV head."""
    return qwen3_of("qwen3moe", Shape(heads=6), parts.experts)


def phi3() -> Model:
    """Fused matrices, and heads of 96."""
    shape = Shape(layers=2, embedding=4 * 96, feed_forward=64, head_size=96)
    model = Model("phi3", shape)
    parts.embeddings(model)
    outer, inner = shape.embedding, shape.feed_forward
    for layer in model.layers():
        parts.fused_attention(model, layer)
        model.norm(f"{layer}.ffn_norm")
        model.matrix(f"{layer}.ffn_up", outer, 2 * inner)
        model.matrix(f"{layer}.ffn_down", inner, outer, gain=parts.FEED_FORWARD_GAIN)
    return model


def longrope() -> Model:
    """Phi-3.5, whose rotations depend on the length of the context."""
    model = phi3()
    model.keys["rope.scaling.original_context_length"] = 1024
    model.tensor("rope_factors_short.weight", [1.0] * 48)
    model.tensor("rope_factors_long.weight", [4.0] * 48)
    return model


def gpt_oss() -> Model:
    """Attention sinks and experts. The even layers slide."""
    shape = Shape(layers=6)
    model = Model("gpt-oss", shape)
    model.keys["rope.freq_base"] = 150_000.0
    model.keys["attention.sliding_window"] = parts.WINDOW
    parts.embeddings(model)
    for layer in model.layers():
        parts.attention(model, layer)
        parts.qkv_biases(model, layer)
        model.bias(f"{layer}.attn_output", shape.embedding)
        # A sink has to rival the sum over hundreds of positions to make a difference.
        sinks = f"{layer}.attn_sinks.weight"
        scores = np.linspace(4.0, 7.0, shape.heads)
        model.tensor(sinks, model.random(sinks).permutation(scores))
        parts.experts(model, layer, norm="post_attention_norm")
        model.bias(f"{layer}.ffn_gate_inp", parts.EXPERTS)
        model.bias(f"{layer}.ffn_gate_exps", parts.EXPERT_SIZE, parts.EXPERTS)
        model.bias(f"{layer}.ffn_up_exps", parts.EXPERT_SIZE, parts.EXPERTS)
        model.bias(f"{layer}.ffn_down_exps", shape.embedding, parts.EXPERTS)
    return model
