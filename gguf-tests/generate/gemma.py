"""The Gemma family, which mixes sliding and global layers."""

import math

import parts
import vocabulary
from builder import Model, Shape

# Gemma norms each branch's output, so these are the RMS of what a layer adds.
ATTENTION_RMS = 0.4
OTHER_RMS = 0.2


def gemma_of(architecture: str, shape: Shape) -> Model:
    """What every Gemma has, apart from attention."""
    model = Model(architecture, shape)
    model.keys["attention.sliding_window"] = parts.WINDOW
    # Gemma multiplies its embeddings by the square root of their size.
    parts.tied_embeddings(model, std=1 / math.sqrt(shape.embedding))
    for layer in model.layers():
        model.norm(f"{layer}.post_attention_norm", gain=ATTENTION_RMS)
        parts.feed_forward(model, layer)
        model.norm(f"{layer}.post_ffw_norm", gain=OTHER_RMS)
    return model


def per_layer_embeddings(model: Model, size: int) -> None:
    """Adds the embeddings that Gemma 3n and 4 feed to each layer."""
    embedding, total = model.shape.embedding, size * model.shape.layers
    model.keys["embedding_length_per_layer_input"] = size
    # In F32 this table would double Gemma 3n's file. It is only looked up, never
    # multiplied, so quantizing it adds no rounding.
    std = 1 / math.sqrt(size)
    model.q4_0("per_layer_token_embd.weight", total, vocabulary.SIZE, std=std)
    model.matrix("per_layer_model_proj", embedding, total)
    model.norm("per_layer_proj_norm", size)
    for layer in model.layers():
        model.matrix(f"{layer}.inp_gate", embedding, size)
        model.matrix(f"{layer}.proj", size, embedding)
        model.norm(f"{layer}.post_norm", gain=OTHER_RMS)


def gemma2() -> Model:
    """A soft cap that the scores reach, on heads that CUDA can cap. Even layers slide."""
    model = gemma_of("gemma2", Shape(layers=6, head_size=128))
    model.keys["attn_logit_softcapping"] = 2 * parts.SCORE_STD
    model.keys["final_logit_softcapping"] = 30.0
    for layer in model.layers():
        parts.attention(model, layer)
    return model


def gemma3() -> Model:
    """Layers 2, 5 and 8 are global, and rotate with another base than the rest."""
    model = gemma_of("gemma3", Shape(layers=9, embedding=64))
    model.keys["attention.sliding_window_pattern"] = 3
    model.keys["rope.freq_base"] = 1_000_000.0
    for layer in model.layers():
        parts.attention(model, layer)
        parts.qk_norms(model, layer)
    return model


def gemma3n() -> Model:
    """Layers 4, 9, 14, 19 and 21 are global. Layer 20 reads 18's cache, and 21 19's."""
    # llama.cpp fixes these sizes, and that layers share caches from layer 20 on.
    streams, laurel_rank, per_layer_size = 4, 64, 256
    shape = Shape(layers=22, embedding=32, feed_forward=64)
    slides = [index not in (4, 9, 14, 19, 21) for index in range(shape.layers)]
    model = gemma_of("gemma3n", shape)
    model.keys |= {
        "attention.sliding_window_pattern": slides,
        "attention.shared_kv_layers": 2,
        "rope.freq_base": 1_000_000.0,
    }
    per_layer_embeddings(model, per_layer_size)
    size = shape.embedding
    model.matrix("altup_proj", size, size, streams - 1)
    model.matrix("altup_unembd_proj", size, size, streams - 1)
    for layer, sliding in zip(model.layers(), slides, strict=True):
        parts.attention(model, layer)
        parts.qk_norms(model, layer, scaled=False)
        if not sliding:
            # Louder, or the many sliding layers would drown out distant tokens.
            model.norm(f"{layer}.post_attention_norm", gain=2 * ATTENTION_RMS)
        model.matrix(f"{layer}.altup_router", size, streams)
        model.norm(f"{layer}.altup_router_norm")
        model.matrix(f"{layer}.altup_predict_coef", streams, streams * streams)
        model.matrix(f"{layer}.altup_correct_coef", streams, streams)
        model.norm(f"{layer}.altup_correct_scale")
        model.matrix(f"{layer}.laurel_l", size, laurel_rank)
        model.matrix(f"{layer}.laurel_r", laurel_rank, size)
        model.norm(f"{layer}.laurel_post_norm", gain=OTHER_RMS)
    return model


def gemma4() -> Model:
    """The even layers slide with heads of 64, the odd are global with heads of 128.

    Layer 6 reads the cache of layer 4, and 7 that of 5.
    """
    shape = Shape(layers=8, embedding=64, head_size=128)
    sliding_head_size = 64
    slides = [index % 2 == 0 for index in range(shape.layers)]
    model = gemma_of("gemma4", shape)
    model.keys |= {
        "attention.sliding_window_pattern": slides,
        "attention.shared_kv_layers": 2,
        "attention.key_length_swa": sliding_head_size,
        "attention.value_length_swa": sliding_head_size,
        "rope.dimension_count_swa": sliding_head_size,
        "rope.freq_base": 1_000_000.0,
        "rope.freq_base_swa": 10_000.0,
        "final_logit_softcapping": 30.0,
    }
    per_layer_embeddings(model, 32)
    # Global layers rotate a quarter of each head. A huge divisor stops the rest.
    pairs = shape.head_size // 2
    divisors = [1.0 if pair < pairs // 4 else 1e30 for pair in range(pairs)]
    model.tensor("rope_freqs.weight", divisors)
    for layer, sliding in zip(model.layers(), slides, strict=True):
        head_size = sliding_head_size if sliding else shape.head_size
        parts.attention(model, layer, head_size=head_size)
        parts.qk_norms(model, layer, head_size=head_size, scaled=False)
    return model
