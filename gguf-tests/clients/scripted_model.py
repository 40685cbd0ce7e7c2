"""Writes model.gguf, which says what script.json tells it to, whatever it is asked.

It goes by position alone: answer N follows a prompt of exactly (N + 1) * stride tokens.
Token N is byte N, and the marks follow.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np
from gguf import GGUFWriter

sys.path.insert(0, str(Path(__file__).parent.parent / "generate"))
import vocabulary

script = json.loads(Path("script.json").read_text())
marks = script["control"] + script["added"]
tokens = vocabulary.TOKENS + marks
width, context = 320, script["stride"] * (len(script["answers"]) + 2)

said = np.full(context + 1, tokens.index(vocabulary.EOS))
pattern = "|".join([*map(re.escape, marks), "."])
for index, answer in enumerate(script["answers"], 1):
    pieces = re.findall(pattern, answer, re.DOTALL)
    ids = [i for p in pieces for i in ([tokens.index(p)] if p in marks else p.encode())]
    said[index * script["stride"] :][: len(ids)] = ids

writer = GGUFWriter("model.gguf", "gpt2")
writer.add_context_length(context)
writer.add_embedding_length(width)
writer.add_feed_forward_length(32)
writer.add_block_count(1)
writer.add_head_count(5)
writer.add_layer_norm_eps(1e-5)
writer.add_float32("general.sampling.temp", 0.0)
writer.add_int32("general.sampling.top_k", 7)
vocabulary.add_to(writer, script["control"], script["added"], script["template"])

one_hot = np.eye(width, dtype=np.float32)
writer.add_tensor("position_embd.weight", one_hot[said[1:]])
writer.add_tensor("token_embd.weight", np.zeros((len(tokens), width), np.float32))
writer.add_tensor("output.weight", one_hot[: len(tokens)])
for name, outputs, inputs in [
    ("output_norm", width, None),
    ("blk.0.attn_norm", width, None),
    ("blk.0.ffn_norm", width, None),
    ("blk.0.attn_qkv", 3 * width, width),
    ("blk.0.attn_output", width, width),
    ("blk.0.ffn_up", 32, width),
    ("blk.0.ffn_down", width, 32),
]:
    weight = np.zeros((outputs, inputs)) if inputs else np.ones(outputs)
    writer.add_tensor(f"{name}.weight", weight.astype(np.float32))
    writer.add_tensor(f"{name}.bias", np.zeros(outputs, np.float32))
writer.write_header_to_file()
writer.write_kv_data_to_file()
writer.write_tensors_to_file()
writer.close()
