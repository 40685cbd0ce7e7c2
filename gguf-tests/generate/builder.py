"""Collects a model's keys and random tensors, and writes them as a GGUF file.

Shapes are in ggml's order, as in llama.cpp's source: a matrix is (inputs, outputs).
"""

import json
import math
import os
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import vocabulary
from gguf import GGMLQuantizationType, GGUFValueType, GGUFWriter, LlamaFileType
from numpy.typing import ArrayLike, NDArray

Value = bool | int | float | str | list[bool] | list[int]

Q4_0_WEIGHTS_PER_BLOCK = 32
Q4_0_BLOCK = np.dtype([("scale", "<f2"), ("nibbles", "u1", 16)])
Q4_0_RMS = math.sqrt(sum(level**2 for level in range(-8, 8)) / 16)


@dataclass(frozen=True)
class Shape:
    """The sizes that all architectures have."""

    layers: int = 3
    embedding: int = 128
    feed_forward: int = 128
    heads: int = 4
    kv_heads: int = 2
    head_size: int = 64
    context: int = 2048


class Model:
    """A model being built. Its matrices are Q4_0 if `quantized`, and else F32."""

    def __init__(
        self, architecture: str, shape: Shape, *, quantized: bool = False
    ) -> None:
        self.architecture = architecture
        self.shape = shape
        self.quantized = quantized
        self.tensors: dict[str, NDArray[np.float32]] = {}
        # The sizes and the deviation of each Q4_0 tensor. They are drawn only to be written.
        self.blocks: dict[str, tuple[tuple[int, ...], float]] = {}
        # Named without the architecture in front.
        self.keys: dict[str, Value] = {
            "block_count": shape.layers,
            "context_length": shape.context,
            "embedding_length": shape.embedding,
            "feed_forward_length": shape.feed_forward,
            "attention.head_count": shape.heads,
            "attention.head_count_kv": shape.kv_heads,
            "attention.layer_norm_rms_epsilon": 1e-6,
        }
        if shape.heads * shape.head_size != shape.embedding:
            self.keys["attention.key_length"] = shape.head_size
            self.keys["attention.value_length"] = shape.head_size

    def layers(self) -> list[str]:
        """The prefix of each layer's tensor names."""
        return [f"blk.{index}" for index in range(self.shape.layers)]

    def random(self, name: str) -> np.random.RandomState:
        """A stream for one tensor, so that adding a tensor changes no other.

        NumPy keeps `RandomState`, unlike `Generator`, the same in every release.
        """
        return np.random.RandomState(zlib.crc32(f"{self.architecture}/{name}".encode()))

    def tensor(self, name: str, values: ArrayLike) -> None:
        """Adds an F32 tensor with the given values."""
        self.tensors[name] = np.asarray(values, np.float32)

    def normal(self, name: str, *sizes: int, std: float, mean: float = 0.0) -> None:
        """Adds an F32 tensor with normally distributed values."""
        self.tensor(name, self.random(name).normal(mean, std, sizes[::-1]))

    def q4_0(self, name: str, *sizes: int, std: float) -> None:
        """Adds a tensor of random Q4_0 blocks."""
        self.blocks[name] = sizes, std

    def draw(self, name: str) -> NDArray[np.uint8]:
        """The random blocks of a Q4_0 tensor."""
        (sizes, std), random = self.blocks[name], self.random(name)
        blocks = np.empty(math.prod(sizes) // Q4_0_WEIGHTS_PER_BLOCK, Q4_0_BLOCK)
        # The levels run from -8 to 7. Scales of either sign bring the mean to zero.
        blocks["scale"] = random.choice([-1, 1], len(blocks)) * std / Q4_0_RMS
        blocks["nibbles"] = random.randint(256, size=(len(blocks), 16), dtype=np.uint8)
        return blocks.view(np.uint8).reshape(*sizes[:0:-1], -1)

    def matrix(self, name: str, inputs: int, *outputs: int, gain: float = 1.0) -> None:
        """Adds a matrix, or a stack of them, that scales its input's RMS by `gain`."""
        is_quantized = self.quantized and inputs % Q4_0_WEIGHTS_PER_BLOCK == 0
        add = self.q4_0 if is_quantized else self.normal
        add(f"{name}.weight", inputs, *outputs, std=gain / math.sqrt(inputs))

    def bias(self, name: str, *sizes: int, std: float = 0.1) -> None:
        """Adds the bias of a matrix or a norm."""
        self.normal(f"{name}.bias", *sizes, std=std)

    def norm(self, name: str, size: int | None = None, *, gain: float = 1.0) -> None:
        """Adds norm weights close to `gain`. The default size is the embedding's."""
        size = size or self.shape.embedding
        self.normal(f"{name}.weight", size, mean=gain, std=gain / 10)

    def writer(self, path: Path, name: str) -> GGUFWriter:
        """One that has all but the tensors."""
        writer = GGUFWriter(path, self.architecture)
        # llama.cpp demands Phi-3's own tokens of a model with "phi3" in its name.
        writer.add_name(name.replace("phi3", "phi"))
        writer.add_file_type(
            LlamaFileType.MOSTLY_Q4_0 if self.quantized else LlamaFileType.ALL_F32
        )
        for key, value in self.keys.items():
            # llama.cpp reads counts as unsigned; the package would write them signed.
            unsigned = type(value) is int
            kind = GGUFValueType.UINT32 if unsigned else GGUFValueType.get_type(value)
            writer.add_key_value(f"{self.architecture}.{key}", value, kind)
        vocabulary.add_to(writer)
        return writer

    def write_outline(self, path: Path) -> None:
        """Writes all but the Q4_0 blocks, which the GPU kit draws where it runs.

        Those come last. A JSON file beside it has the count and the scale of each tensor's.
        """
        writer, missing = self.writer(path, path.stem), []
        for name, values in self.tensors.items():
            writer.add_tensor_info(name, values.shape, values.dtype, values.nbytes)
        for name, (sizes, std) in self.blocks.items():
            count = math.prod(sizes) // Q4_0_WEIGHTS_PER_BLOCK
            size, kind = count * Q4_0_BLOCK.itemsize, GGMLQuantizationType.Q4_0
            writer.add_tensor_info(name, sizes[::-1], np.dtype(np.float32), size, kind)
            missing.append((count, std / Q4_0_RMS))
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        for values in self.tensors.values():
            writer.write_tensor_data(values)
        writer.close()
        path.with_suffix(".json").write_text(json.dumps(missing))

    def write(self, path: Path) -> None:
        """Writes the model, named after its file. No reader sees half a file."""
        partial = path.with_name(f".{path.name}.{os.getpid()}")
        writer = self.writer(partial, path.stem)
        for name, values in self.tensors.items():
            writer.add_tensor(name, values)
        for name in self.blocks:
            writer.add_tensor(
                name, self.draw(name), raw_dtype=GGMLQuantizationType.Q4_0
            )
        try:
            writer.write_header_to_file()
            writer.write_kv_data_to_file()
            writer.write_tensors_to_file()
            writer.close()
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
