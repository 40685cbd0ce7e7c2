"""MTP heads. A random one would never guess right, so these are made by rule."""

from collections.abc import Callable

import numpy as np
from builder import Model

OUTPUTS = ("attn_output", "ssm_out", "ffn_down")


def add(model: Model, *, of_token: float, of_state: float) -> str:
    """Makes the last layer a head, whose input is so much of a token and of the state before."""
    size, layer = model.shape.embedding, model.layers()[-1]
    model.keys["nextn_predict_layers"] = 1
    mix = np.hstack([of_token * np.eye(size), of_state * np.eye(size)])
    model.tensor(f"{layer}.nextn.eh_proj.weight", mix)
    model.tensor(f"{layer}.nextn.enorm.weight", np.ones(size))
    model.tensor(f"{layer}.nextn.hnorm.weight", np.ones(size))
    return layer


def scale_outputs(model: Model, prefix: str, factor: float) -> None:
    """Scales all that the layers with this prefix add to a token's embedding."""
    for name, values in model.tensors.items():
        if name.startswith(prefix) and any(output in name for output in OUTPUTS):
            values *= factor


def guessing(build: Callable[..., Model]) -> Model:
    """Mostly, each token is followed by the next in the vocabulary. The head knows no more."""
    model = build(head=True)
    add(model, of_token=1.0, of_state=0.05)
    scale_outputs(model, "blk.", 0.3)
    before = np.roll(model.tensors["token_embd.weight"], 1, axis=0)
    model.tensors["output.weight"] += 9 / model.shape.embedding * before
    return model


def echoing(build: Callable[..., Model]) -> Model:
    """The head passes on the state that it is given, and so guesses what that did."""
    model = build(head=True)
    layer = add(model, of_token=0.0, of_state=1.0)
    scale_outputs(model, f"{layer}.", 0.0)
    model.tensor(
        f"{layer}.nextn.shared_head_norm.weight", np.ones(model.shape.embedding)
    )
    return model
