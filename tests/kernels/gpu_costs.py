"""Count what a GPU would have to do, without one. The benchmarks count in the same way."""

import ctypes

import torch

import torch_perceptual as tp
from tests.costs import Operators, images, step_of
from tests.kernels import ptx

_TEXTURE, _MASKS = tp.TextureNLPD(), {}


def _masked(prediction, target):
    if target.shape not in _MASKS:
        _MASKS[target.shape] = torch.rand(target[:, :1].shape)
    return _TEXTURE(prediction, target, _MASKS[target.shape])


# Each loss with its number of channels.
LOSSES = {
    "TextureNLPD": (_TEXTURE, 3),
    "TextureNLPD, with a mask": (_masked, 3),
    "TextureNLPD, sum of terms()": (lambda y, x: sum(_TEXTURE.terms(y, x).values()), 3),
    "NLPD": (tp.NLPD(), 3),
    "NLPD, grey": (tp.NLPD(), 1),
    "NLPD, grey, learnable": (tp.NLPD(learnable=True), 1),
    "adaptive": (tp.AdaptiveDistortion(), 3),
}


def launches(loss, channels, stub, side=256):
    """Count those of one forward and backward pass: ours, and those of PyTorch's operators."""
    step = step_of(loss, *images((2, channels, side, side), "cpu"))
    started = ctypes.c_long.in_dll(stub, "launches")
    step()  # the first call makes the constants
    started.value = 0
    with Operators() as operators:
        step()
    names = map(str, operators.calls)
    is_free = ("torch_perceptual", "empty", "unsafe_split")
    return started.value + sum(not any(word in name for word in is_free) for name in names)


def work(loss, channels, side=256):
    """Count our kernels' instructions and loads for each pixel."""
    step_of(loss, *images((1, channels, 1, 1), "cpu"))()
    ptx.counts.clear()
    step_of(loss, *images((1, channels, side, side), "cpu"))()
    return ptx.counts["instructions"] // side**2, ptx.counts["loads"] // side**2
