"""Models that stock llama.cpp runs and ripple-llama has to refuse."""

import numpy as np
import parts
import vocabulary
from builder import Model, Shape

UNGROUPED = Shape(layers=2, heads=2, kv_heads=2)


def bloom() -> Model:
    """ALiBi: the attention scores have a bias that depends on distance."""
    model = Model("bloom", UNGROUPED)
    model.keys["attention.layer_norm_epsilon"] = 1e-5
    size = model.shape.embedding
    parts.embeddings(model)
    model.bias("output_norm", size)
    model.norm("token_embd_norm")
    model.bias("token_embd_norm", size)
    for layer in model.layers():
        parts.fused_attention(model, layer)
        parts.feed_forward(model, layer, gated=False)
        model.bias(f"{layer}.attn_qkv", 3 * size)
        model.bias(f"{layer}.ffn_up", model.shape.feed_forward)
        for name in ("attn_norm", "attn_output", "ffn_norm", "ffn_down"):
            model.bias(f"{layer}.{name}", size)
    return model


def bert() -> Model:
    """An encoder: it attends both ways, and has neither a cache nor logits."""
    model = Model("bert", UNGROUPED)
    model.keys["attention.layer_norm_epsilon"] = 1e-12
    model.keys["attention.causal"] = False
    size = model.shape.embedding
    model.normal("token_embd.weight", size, vocabulary.SIZE, std=1.0)
    model.normal("position_embd.weight", size, model.shape.context, std=1.0)
    model.norm("token_embd_norm")
    model.bias("token_embd_norm", size)
    for layer in model.layers():
        for name in ("attn_q", "attn_k", "attn_v", "attn_output"):
            model.matrix(f"{layer}.{name}", size, size)
        model.norm(f"{layer}.attn_output_norm")
        model.bias(f"{layer}.attn_output_norm", size)
        parts.feed_forward(model, layer, norm="layer_output_norm", gated=False)
        model.bias(f"{layer}.layer_output_norm", size)
    return model


def mamba() -> Model:
    """A recurrent model: no layer attends."""
    shape = Shape(layers=2, feed_forward=0, heads=0, kv_heads=0, head_size=0)
    size, inner = shape.embedding, 2 * shape.embedding
    kernel, state, step_rank = 4, 16, 8
    model = Model("mamba", shape)
    model.keys |= {
        "ssm.conv_kernel": kernel,
        "ssm.inner_size": inner,
        "ssm.state_size": state,
        "ssm.time_step_rank": step_rank,
    }
    parts.embeddings(model)
    for layer in model.layers():
        model.norm(f"{layer}.attn_norm")
        model.matrix(f"{layer}.ssm_in", size, 2 * inner)
        model.matrix(f"{layer}.ssm_conv1d", kernel, inner)
        model.bias(f"{layer}.ssm_conv1d", inner)
        model.matrix(f"{layer}.ssm_x", inner, step_rank + 2 * state)
        model.matrix(f"{layer}.ssm_dt", step_rank, inner)
        model.bias(f"{layer}.ssm_dt", inner)
        # The rates of decay: the first state forgets quickly and the last slowly.
        model.tensor(f"{layer}.ssm_a", np.tile(-1 / 2 ** np.arange(state), (inner, 1)))
        model.tensor(f"{layer}.ssm_d", np.ones(inner))
        model.matrix(f"{layer}.ssm_out", inner, size, gain=0.2)
    return model
