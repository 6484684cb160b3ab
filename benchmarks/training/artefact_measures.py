"""Measures of the artefacts that a loss can leave. Images have the shape `(N, 3, H, W)` and lie on [0, 1].

In a photograph, no statistic depends on a pixel's position modulo some period. In the cheapest detail that
an upsampling network can make, they do. Blockiness and mesh measure that.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

_TILE = 24  # a multiple of every period that the jobs have


def luma(images: Tensor) -> Tensor:
    return 0.299 * images[:, :1] + 0.587 * images[:, 1:2] + 0.114 * images[:, 2:]


def chroma_psnr(images: Tensor, truth: Tensor) -> float:
    """Return the mean PSNR of the Cb and Cr planes. False colour lowers it."""
    error = images - truth
    chroma = (error - luma(error))[:, ::2] * error.new_tensor([0.713, 0.564])[:, None, None]
    return float(-10 * chroma.square().mean((1, 2, 3)).log10().mean())


def blockiness(images: Tensor, period: int) -> float:
    """Return the largest mean step between pixels at one phase, over the smallest. Photographs have 1."""
    planes = luma(images)[..., 8:-8, 8:-8]
    ratios = []
    for steps in (planes.diff().abs().mean((0, 1, 2)), planes.mT.diff().abs().mean((0, 1, 2))):
        by_phase = steps[: len(steps) // period * period].view(-1, period).mean(0)
        ratios.append(by_phase.max() / by_phase.min())
    return float(sum(ratios) / 2)


def mesh(images: Tensor, truth: Tensor, period: int) -> float:
    """Return the RMS of what repeats in the flatter half of the tiles, in 8-bit steps.

    It is the root of the mean product of two cells of a tile. Only cells that are at least two rows and two
    columns apart are paired, because true detail is correlated with its neighbourhood and along straight
    lines. Photographs have about 0, and the result can be negative.
    """
    side = 32 if 32 % period == 0 else _TILE
    tiles, true = (F.unfold(_detail(each), side, stride=side).mT.flatten(0, 1) for each in (images, truth))
    repeats = side // period
    flat = tiles[true.std(1) <= true.std(1).median()].view(-1, repeats, period, repeats, period)
    apart = flat.new_ones(repeats, repeats).triu(2)
    apart = apart + apart.T
    others = torch.einsum("ij,kl,njylx->niykx", apart, apart, flat)
    product = (flat * others).mean() / (apart.sum() / repeats) ** 2
    return float(product.sign() * product.abs().sqrt())


def halo(images: Tensor, truth: Tensor) -> float:
    """Return how far pixels near strong edges leave the range of the true 7×7 around them, in 8-bit steps.

    Blur stays within that range. Overshoot, ringing and mosquito noise do not.
    """
    planes, true = luma(images), luma(truth)
    highest, lowest = F.max_pool2d(true, 7, 1, 3), -F.max_pool2d(-true, 7, 1, 3)
    beyond = (planes - highest).clamp(min=0) + (lowest - planes).clamp(min=0)
    return float(255 * beyond[highest - lowest > 0.2].mean())


def flicker(restore: Callable[[Tensor], Tensor], truth: Tensor) -> float:
    """Return how much the output changes beyond the motion when the scene moves a pixel, in 8-bit steps."""
    moved_back = restore(truth.roll((1, 1), (-2, -1))).roll((-1, -1), (-2, -1))
    return float(255 * (restore(truth) - moved_back)[..., 12:-12, 12:-12].abs().mean())


def _detail(images: Tensor) -> Tensor:
    planes = 255 * luma(images)
    return planes - F.avg_pool2d(F.pad(planes, (2, 2, 2, 2), "replicate"), 5, 1)
