"""Hybrids, in which some layers attend and the others keep a state of fixed size."""

import numpy as np
import parts
from builder import Model, Shape

# What a layer with a state adds, next to an embedding of RMS 1.
STATE_GAIN = 0.5


def gated_delta_net(model: Model, layer: str, sizes: tuple[int, int, int]) -> None:
    """Adds Qwen3.5's linear attention, with these key heads, value heads and head size."""
    (key_heads, value_heads, head_size), kernel = sizes, 4
    values = value_heads * head_size
    channels = 2 * key_heads * head_size + values
    model.keys |= {
        "ssm.conv_kernel": kernel,
        "ssm.inner_size": values,
        "ssm.state_size": head_size,
        "ssm.time_step_rank": value_heads,
        "ssm.group_count": key_heads,
    }
    size = model.shape.embedding
    model.norm(f"{layer}.attn_norm")
    model.matrix(f"{layer}.attn_qkv", size, channels)
    model.matrix(f"{layer}.attn_gate", size, values)
    model.matrix(f"{layer}.ssm_conv1d", kernel, channels)
    model.matrix(f"{layer}.ssm_alpha", size, value_heads)
    model.matrix(f"{layer}.ssm_beta", size, value_heads)
    model.bias(f"{layer}.ssm_dt", value_heads)
    # The rates of decay: the first head forgets quickly and the last slowly.
    model.tensor(f"{layer}.ssm_a", -1 / 8 ** (np.arange(value_heads) % 4))
    model.norm(f"{layer}.ssm_norm", head_size)
    model.matrix(f"{layer}.ssm_out", values, size, gain=STATE_GAIN)


def short_convolution(model: Model, layer: str) -> None:
    """Adds LFM2's gated convolution."""
    size, kernel = model.shape.embedding, 3
    model.keys["shortconv.l_cache"] = kernel
    model.norm(f"{layer}.attn_norm")
    model.matrix(f"{layer}.shortconv.in_proj", size, 3 * size)
    model.matrix(f"{layer}.shortconv.conv", kernel, size)
    model.matrix(f"{layer}.shortconv.out_proj", size, size, gain=STATE_GAIN)


def qwen35(*, head: bool = False) -> Model:
    """The even layers are gated delta nets, and the odd ones gated attention, as a head is."""
    model = Model("qwen35", Shape(layers=6 + head))
    return qwen35_of(model, 2, [3, 3, 2, 0], (2, 4, 32))


def qwen_27b_shape(layers: int, context: int) -> Model:
    """Layers the size of Qwen3.8 27B's, which has 64. Every fourth one attends."""
    shape = Shape(
        layers=layers,
        embedding=5120,
        feed_forward=17408,
        heads=24,
        kv_heads=4,
        head_size=256,
        context=context,
    )
    model = Model("qwen35", shape, quantized=True)
    return qwen35_of(model, 4, [11, 11, 10, 0], (16, 48, 128))


def qwen35_of(
    model: Model, interval: int, sections: list[int], sizes: tuple[int, int, int]
) -> Model:
    """Fills `model` with attention in every `interval`th layer and the last, and delta nets."""
    model.keys |= {
        "full_attention_interval": interval,
        "rope.freq_base": 10_000_000.0,
        "rope.dimension_count": 2 * sum(sections),
        "rope.dimension_sections": sections,
    }
    parts.embeddings(model)
    for index, layer in enumerate(model.layers()):
        if (index + 1) % interval and index + 1 < model.shape.layers:
            gated_delta_net(model, layer, sizes)
        else:
            parts.attention(model, layer, gated=True)
            parts.qk_norms(model, layer)
        parts.feed_forward(model, layer, norm="post_attention_norm")
    return model


def lfm2() -> Model:
    """Layers 0 and 2 are short convolutions, and 1, 3 and 4 attention."""
    attends = [False, True, False, True, True]
    shape = Shape(layers=len(attends), embedding=4 * 64, feed_forward=32)
    model = Model("lfm2", shape)
    model.keys |= {
        "attention.head_count_kv": [shape.kv_heads if a else 0 for a in attends],
        "rope.freq_base": 1_000_000.0,
    }
    parts.tied_embeddings(model, norm="token_embd_norm")
    for layer, attending in zip(model.layers(), attends, strict=True):
        if attending:
            parts.attention(model, layer)
            parts.qk_norms(model, layer)
        else:
            short_convolution(model, layer)
        parts.feed_forward(model, layer)
    return model
