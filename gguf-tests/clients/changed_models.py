"""Writes an adapter for tiny-llama, and copies of that model with a change built into each."""

import sys
from pathlib import Path

import numpy as np
from gguf import GGUFWriter

sys.path.insert(0, str(Path(__file__).parent.parent / "generate"))
import classic

RANK = 4

merged, random = classic.llama(), np.random.RandomState(0)
adapter = GGUFWriter("adapter.gguf", "llama")
adapter.add_type("adapter")
adapter.add_string("adapter.type", "lora")
adapter.add_float32("adapter.lora.alpha", RANK)
for name, weight in merged.tensors.items():
    if name.startswith("blk.") and weight.ndim == 2:
        a = random.normal(0, 0.15, (RANK, weight.shape[1])).astype(np.float32)
        b = random.normal(0, 0.15, (weight.shape[0], RANK)).astype(np.float32)
        adapter.add_tensor(f"{name}.lora_a", a)
        adapter.add_tensor(f"{name}.lora_b", b)
        weight += 0.5 * b @ a
adapter.write_header_to_file()
adapter.write_kv_data_to_file()
adapter.write_tensors_to_file()
adapter.close()
merged.write(Path("merged.gguf"))

stretched = {"context_length": 4096, "rope.scaling.factor": 2.0}
yarn = {
    "rope.scaling.type": "yarn",
    "rope.scaling.factor": 8.0,
    "rope.scaling.original_context_length": 512,
}
for name, keys in {
    "linear": stretched,
    "yarn": stretched | yarn,
    "base": {"rope.freq_base": 100.0},
}.items():
    model = classic.llama()
    model.keys |= keys
    model.write(Path(f"{name}.gguf"))
