"""Writes GGUF models with seeded random weights for the tests."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import classic
import gemma
import heads
import hybrid
import latent
import projector
import unsupported
from builder import Model

TINY: dict[str, Callable[[], Model]] = {
    "llama": classic.llama,
    "mistral": classic.mistral,
    "qwen2": classic.qwen2,
    "qwen3": classic.qwen3,
    "qwen3moe": classic.qwen3moe,
    "phi3": classic.phi3,
    "longrope": classic.longrope,
    "gpt-oss": classic.gpt_oss,
    "gemma2": gemma.gemma2,
    "gemma3": gemma.gemma3,
    "gemma3n": gemma.gemma3n,
    "gemma4": gemma.gemma4,
    "qwen35": hybrid.qwen35,
    "lfm2": hybrid.lfm2,
    "head48": partial(classic.llama, head_size=48),
    "head40": partial(classic.llama, head_size=40),
    "mla": latent.deepseek2,
    "mla-mtp": partial(heads.guessing, latent.deepseek2),
    "mla-echo": partial(heads.echoing, latent.deepseek2),
    "qwen35-mtp": partial(heads.guessing, hybrid.qwen35),
    "qwen35-echo": partial(heads.echoing, hybrid.qwen35),
    "qwen35-mmproj": projector.qwen3vl,
    "gemma-mmproj": projector.gemma3,
    "kimi": latent.kimi_linear,
    "sparse": latent.deepseek32,
    "alibi": unsupported.bloom,
    "encoder": unsupported.bert,
    "recurrent": unsupported.mamba,
}
LARGE: dict[str, Callable[[], Model]] = {
    "8b-shape": classic.llama_8b_shape,
    "27b-shape": partial(hybrid.qwen_27b_shape, 4, 32768),
}


def main() -> None:
    models = TINY | LARGE
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="where to write")
    parser.add_argument(
        "names",
        metavar="NAME",
        nargs="*",
        default=list(TINY),
        help=f"{', '.join(models)} (default: all but {', '.join(LARGE)})",
    )
    args = parser.parse_args()
    for name in args.names:
        if name not in models:
            parser.error(f"no model is named {name}; choose from {', '.join(models)}")

    for name in args.names:
        stem = f"tiny-{name}" if name in TINY else name
        path = args.folder / f"{stem}.gguf"
        try:
            args.folder.mkdir(parents=True, exist_ok=True)
            models[name]().write(path)
        except OSError as error:
            parser.exit(1, f"cannot write {path}: {error}\n")
        print(path)


if __name__ == "__main__":
    main()
