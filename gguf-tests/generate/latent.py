"""Multi-head latent attention: the cache holds one latent for all heads."""

import parts
from builder import Model, Shape, Value

LATENT, ROTATED, UNROTATED, VALUE, QUERY_RANK = 128, 64, 32, 64, 96


KEYS: dict[str, Value] = {
    "attention.q_lora_rank": QUERY_RANK,
    "attention.kv_lora_rank": LATENT,
    "attention.key_length": LATENT + ROTATED,
    "attention.value_length": LATENT,
    "attention.key_length_mla": UNROTATED + ROTATED,
    "attention.value_length_mla": VALUE,
    "rope.dimension_count": ROTATED,
    "expert_feed_forward_length": parts.EXPERT_SIZE,
    "expert_shared_count": 1,
    "expert_gating_func": 1,
}


def attention(model: Model, layer: str) -> None:
    """Adds latent attention."""
    size, heads = model.shape.embedding, model.shape.heads
    queries = heads * (UNROTATED + ROTATED)
    model.norm(f"{layer}.attn_norm")
    model.matrix(f"{layer}.attn_q_a", size, QUERY_RANK)
    model.norm(f"{layer}.attn_q_a_norm", QUERY_RANK)
    model.matrix(f"{layer}.attn_q_b", QUERY_RANK, queries, gain=parts.QK_GAIN)
    model.matrix(f"{layer}.attn_kv_a_mqa", size, LATENT + ROTATED)
    model.norm(f"{layer}.attn_kv_a_norm", LATENT)
    model.matrix(f"{layer}.attn_k_b", UNROTATED, LATENT, heads)
    model.matrix(f"{layer}.attn_v_b", LATENT, VALUE, heads)
    model.matrix(f"{layer}.attn_output", heads * VALUE, size)


def deepseek2(*, head: bool = False, architecture: str = "deepseek2") -> Model:
    """The first layer is dense, and the others have experts. The last may be an MTP head."""
    model = Model(architecture, Shape(layers=3 + head, kv_heads=1))
    model.keys |= KEYS | {"leading_dense_block_count": 1}
    parts.embeddings(model)
    size = model.shape.embedding
    for index, layer in enumerate(model.layers()):
        attention(model, layer)
        if index == 0:
            parts.feed_forward(model, layer)
        else:
            parts.experts(model, layer)
            model.matrix(f"{layer}.ffn_gate_shexp", size, parts.EXPERT_SIZE)
            model.matrix(f"{layer}.ffn_up_shexp", size, parts.EXPERT_SIZE)
            model.matrix(f"{layer}.ffn_down_shexp", parts.EXPERT_SIZE, size, gain=0.3)
    return model


def deepseek32() -> Model:
    """Each layer has an indexer too, which picks the rows that it attends to."""
    model, heads, width = deepseek2(architecture="deepseek32"), 2, 128
    model.keys |= {
        "attention.indexer.head_count": heads,
        "attention.indexer.key_length": width,
        "attention.indexer.top_k": 32,
    }
    for layer in model.layers():
        model.norm(f"{layer}.indexer.k_norm", width)
        model.bias(f"{layer}.indexer.k_norm", width)
        model.matrix(f"{layer}.indexer.proj", model.shape.embedding, heads)
        model.matrix(f"{layer}.indexer.attn_k", model.shape.embedding, width)
        model.matrix(f"{layer}.indexer.attn_q_b", QUERY_RANK, heads * width)
    return model


def kimi_linear() -> Model:
    """The even layers are delta nets, and the odd ones have latent attention without RoPE."""
    model, width, kernel = Model("kimi-linear", Shape(layers=6, kv_heads=1)), 32, 4
    size, heads = model.shape.embedding, model.shape.heads
    model.keys |= KEYS | {
        "attention.head_count_kv": [0, 1] * 3,
        "leading_dense_block_count": 6,
        "ssm.conv_kernel": kernel,
        "kda.head_dim": width,
    }
    parts.embeddings(model)
    for index, layer in enumerate(model.layers()):
        parts.feed_forward(model, layer)
        if index % 2:
            attention(model, layer)
            # llama.cpp runs this architecture's queries only in one piece.
            for name in ("a", "a_norm", "b"):
                del model.tensors[f"{layer}.attn_q_{name}.weight"]
            queries = heads * (UNROTATED + ROTATED)
            model.matrix(f"{layer}.attn_q", size, queries, gain=parts.QK_GAIN)
            continue
        model.norm(f"{layer}.attn_norm")
        for part in "qkv":
            model.matrix(f"{layer}.attn_{part}", size, heads * width)
            model.matrix(f"{layer}.ssm_conv1d_{part}", kernel, 1, heads * width)
        for gate in "fg":
            model.matrix(f"{layer}.ssm_{gate}_a", size, width)
            model.matrix(f"{layer}.ssm_{gate}_b", width, heads * width)
        model.matrix(f"{layer}.ssm_beta", size, heads)
        model.tensor(f"{layer}.ssm_a", [[-1 / 8**head] for head in range(heads)])
        model.bias(f"{layer}.ssm_dt", heads * width)
        model.norm(f"{layer}.ssm_norm", width)
        model.matrix(f"{layer}.attn_output", heads * width, size, gain=0.5)
    return model
