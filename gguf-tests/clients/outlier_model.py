"""Copies a Llama model, and gives its keys a few huge dimensions, as Qwen2.5's have.

Usage: outlier_model.py SOURCE TARGET skew|bias

`skew` multiplies four dimensions of each key by 64, and divides those of each query by as much.
That is the same function. `bias` adds 200 to the pair that RoPE turns most slowly.
"""

import sys

import gguf
import numpy as np

source, target, kind = sys.argv[1:]
reader = gguf.GGUFReader(source)
writer = gguf.GGUFWriter(target, "llama")
for name, field in reader.fields.items():
    if not name.startswith("GGUF.") and name != "general.architecture":
        writer.add_key_value(name, field.contents(), *field.types)

width, heads = (
    reader.fields[f"llama.{name}"].contents()
    for name in ("embedding_length", "attention.head_count")
)
dims = width // heads
for tensor in reader.tensors:
    data, part = tensor.data, tensor.name.split(".")[-2]
    dim = np.arange(len(data)) % dims
    if kind == "skew" and part in ("attn_k", "attn_q"):
        weights = gguf.dequantize(data, tensor.tensor_type).copy()
        weights[dim % 32 >= 30] *= 64 if part == "attn_k" else 1 / 64
        data = gguf.quantize(weights, tensor.tensor_type)
    elif kind == "bias" and part == "attn_k":
        bias = np.where(dim >= dims - 2, 200, 0).astype(np.float32)
        writer.add_tensor(tensor.name.replace("weight", "bias"), bias)
    writer.add_tensor(tensor.name, data, raw_dtype=tensor.tensor_type)
writer.write_header_to_file()
writer.write_kv_data_to_file()
writer.write_tensors_to_file()
writer.close()
