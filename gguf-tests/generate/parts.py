"""The groups of tensors that architectures share, and the scale of their weights.

The scales are a compromise. Larger ones make a mistake in attention move the logits
further, but they amplify rounding too, which the tests have to tolerate.
"""

import math

import vocabulary
from builder import Model

WINDOW = 48
EXPERTS = 4
EXPERT_SIZE = 32

LOGIT_STD = 1.5
# Of the attention scores before the softmax: a query attends to dozens of positions.
SCORE_STD = 2.0
# The factor on queries, and on keys, that gives such scores.
QK_GAIN = math.sqrt(SCORE_STD)
# What attention and a feed-forward network add, next to an embedding of RMS 1.
ATTENTION_GAIN = 1.0
FEED_FORWARD_GAIN = 0.5


def embeddings(model: Model, *, norm: str = "output_norm") -> None:
    """Adds the token embeddings, the last norm and the output matrix."""
    size = model.shape.embedding
    model.matrix("token_embd", size, vocabulary.SIZE, gain=math.sqrt(size))
    model.norm(norm)
    model.matrix("output", size, vocabulary.SIZE, gain=LOGIT_STD)


def tied_embeddings(
    model: Model, *, norm: str = "output_norm", std: float = 1.0
) -> None:
    """Adds token embeddings that are also the output matrix, and the last norm."""
    size = model.shape.embedding
    model.normal("token_embd.weight", size, vocabulary.SIZE, std=std)
    # With weights of one sign, the model would all but surely repeat its input token.
    signs = model.random(norm).choice([-1, 1], size)
    model.tensor(f"{norm}.weight", signs * LOGIT_STD / (std * math.sqrt(size)))


def attention(
    model: Model, layer: str, *, head_size: int | None = None, gated: bool = False
) -> None:
    """Adds attention. If `gated`, the query matrix also yields a gate on the output."""
    shape = model.shape
    head_size = head_size or shape.head_size
    queries, keys = shape.heads * head_size, shape.kv_heads * head_size
    query_outputs = 2 * queries if gated else queries
    model.norm(f"{layer}.attn_norm")
    model.matrix(f"{layer}.attn_q", shape.embedding, query_outputs, gain=QK_GAIN)
    model.matrix(f"{layer}.attn_k", shape.embedding, keys, gain=QK_GAIN)
    model.matrix(f"{layer}.attn_v", shape.embedding, keys)
    gain = 2 * ATTENTION_GAIN if gated else ATTENTION_GAIN  # The gate averages 1/2.
    model.matrix(f"{layer}.attn_output", queries, shape.embedding, gain=gain)


def fused_attention(model: Model, layer: str) -> None:
    """Adds attention with one matrix for queries, keys and values."""
    shape = model.shape
    queries = shape.heads * shape.head_size
    outputs = queries + 2 * shape.kv_heads * shape.head_size
    model.norm(f"{layer}.attn_norm")
    model.matrix(f"{layer}.attn_qkv", shape.embedding, outputs, gain=QK_GAIN)
    gain = ATTENTION_GAIN / QK_GAIN  # The values got the gain of the keys.
    model.matrix(f"{layer}.attn_output", queries, shape.embedding, gain=gain)


def qkv_biases(model: Model, layer: str) -> None:
    """Adds biases to queries, keys and values."""
    shape = model.shape
    model.bias(f"{layer}.attn_q", shape.heads * shape.head_size, std=0.3)
    model.bias(f"{layer}.attn_k", shape.kv_heads * shape.head_size, std=0.3)
    model.bias(f"{layer}.attn_v", shape.kv_heads * shape.head_size)


def qk_norms(
    model: Model, layer: str, *, head_size: int | None = None, scaled: bool = True
) -> None:
    """Adds norms of queries and keys. `scaled`: llama.cpp divides scores by √size."""
    head_size = head_size or model.shape.head_size
    gain = QK_GAIN if scaled else QK_GAIN / head_size**0.25
    model.norm(f"{layer}.attn_q_norm", head_size, gain=gain)
    model.norm(f"{layer}.attn_k_norm", head_size, gain=gain)


def feed_forward(
    model: Model, layer: str, *, norm: str = "ffn_norm", gated: bool = True
) -> None:
    """Adds a feed-forward network and the norm before it."""
    outer, inner = model.shape.embedding, model.shape.feed_forward
    model.norm(f"{layer}.{norm}")
    if gated:
        model.matrix(f"{layer}.ffn_gate", outer, inner)
    model.matrix(f"{layer}.ffn_up", outer, inner)
    model.matrix(f"{layer}.ffn_down", inner, outer, gain=FEED_FORWARD_GAIN)


def experts(model: Model, layer: str, *, norm: str = "ffn_norm") -> None:
    """Adds a mixture of experts. All are used, so rounding cannot change the route."""
    model.keys |= {
        "expert_count": EXPERTS,
        "expert_used_count": EXPERTS,
        "expert_feed_forward_length": EXPERT_SIZE,
    }
    size = model.shape.embedding
    model.norm(f"{layer}.{norm}")
    model.matrix(f"{layer}.ffn_gate_inp", size, EXPERTS)
    model.matrix(f"{layer}.ffn_gate_exps", size, EXPERT_SIZE, EXPERTS)
    model.matrix(f"{layer}.ffn_up_exps", size, EXPERT_SIZE, EXPERTS)
    model.matrix(
        f"{layer}.ffn_down_exps", EXPERT_SIZE, size, EXPERTS, gain=FEED_FORWARD_GAIN
    )
