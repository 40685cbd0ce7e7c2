"""Writes the outlines of the GPU kit's large models.

Usage: outlines.py FOLDER DIVISOR, for models with that fraction of their layers.
"""

import sys
from pathlib import Path

import classic
import hybrid

# Room for 131,072 tokens and an answer, which must not be folded.
CONTEXT = 262144

if __name__ == "__main__":
    folder, divisor = Path(sys.argv[1]), int(sys.argv[2])
    classic.llama_8b_shape(32 // divisor, CONTEXT).write_outline(folder / "8b.outline")
    hybrid.qwen_27b_shape(64 // divisor, CONTEXT).write_outline(folder / "27b.outline")
