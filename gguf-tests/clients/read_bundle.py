"""Compares a bundle with its model, using PyPI's `gguf`, and prints the profile inside.

Usage: read_bundle.py MODEL BUNDLE
"""

import sys

from gguf import GGUFReader

model, bundle = (GGUFReader(path) for path in sys.argv[1:])
assert bundle.fields.keys() == model.fields.keys() | {"ripple.profile"}
for name in model.fields.keys() - {"GGUF.kv_count"}:
    old, new = model.fields[name], bundle.fields[name]
    assert (old.types, old.contents()) == (new.types, new.contents()), name
for old, new in zip(model.tensors, bundle.tensors, strict=True):
    assert (old.name, old.tensor_type) == (new.name, new.tensor_type)
    assert list(old.shape) == list(new.shape)
    assert old.data.tobytes() == new.data.tobytes(), old.name
print(bundle.fields["ripple.profile"].contents(), end="")
