"""Projectors for pictures."""

from pathlib import Path

from builder import Model, Shape
from gguf import GGUFWriter

WIDTH, PATCH, GRID = 32, 16, 14


class Projector(Model):
    """It has no vocabulary, and its keys have names of their own."""

    def __init__(self, kind: str, embedding: int) -> None:
        super().__init__("clip", Shape(embedding=embedding))
        self.kind = kind
        self.normal("v.patch_embd.weight", PATCH, PATCH, 3, WIDTH, std=0.05)
        self.bias("v.patch_embd", WIDTH)
        self.normal("v.position_embd.weight", WIDTH, GRID * GRID, std=0.3)
        for name in ("v.blk.0.ln1", "v.blk.0.ln2", "v.post_ln"):
            self.norm(name, WIDTH)
            self.bias(name, WIDTH)
        self.linear("v.blk.0.attn_qkv", WIDTH, 3 * WIDTH)
        self.linear("v.blk.0.attn_out", WIDTH, WIDTH)
        self.linear("v.blk.0.ffn_up", WIDTH, 2 * WIDTH)
        self.linear("v.blk.0.ffn_down", 2 * WIDTH, WIDTH)

    def linear(self, name: str, inputs: int, outputs: int) -> None:
        self.matrix(name, inputs, outputs)
        self.bias(name, outputs)

    def writer(self, path: Path, name: str) -> GGUFWriter:
        writer = GGUFWriter(path, self.architecture)
        writer.add_clip_has_vision_encoder(True)
        writer.add_clip_projector_type(self.kind)
        writer.add_vision_projector_scale_factor(2)
        writer.add_vision_projection_dim(self.shape.embedding)
        writer.add_vision_image_size(PATCH * GRID)
        writer.add_vision_patch_size(PATCH)
        writer.add_vision_embedding_length(WIDTH)
        writer.add_vision_feed_forward_length(2 * WIDTH)
        writer.add_vision_block_count(1)
        writer.add_vision_head_count(1)
        writer.add_vision_attention_layernorm_eps(1e-6)
        writer.add_vision_image_mean([0.5] * 3)
        writer.add_vision_image_std([0.5] * 3)
        writer.add_vision_use_gelu(True)
        return writer


def qwen3vl() -> Model:
    """For the tiny Qwen3.5. Each square of 32 pixels becomes a row."""
    model = Projector("qwen3vl_merger", Shape().embedding)
    model.normal("v.patch_embd.weight.1", PATCH, PATCH, 3, WIDTH, std=0.05)
    model.linear("mm.0", 4 * WIDTH, 4 * WIDTH)
    model.linear("mm.2", 4 * WIDTH, model.shape.embedding)
    return model


def gemma3() -> Model:
    """For the tiny Gemmas. Any picture becomes 49 rows, which all attend to each other."""
    model = Projector("gemma3", 64)
    model.norm("mm.soft_emb_norm", WIDTH)
    model.normal("mm.input_projection.weight", model.shape.embedding, WIDTH, std=0.18)
    return model
