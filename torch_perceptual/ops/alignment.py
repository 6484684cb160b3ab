"""Find the smooth shift between two images, and move one of them by it.

The adaptive-basis paper explains part of an error as a small shift, by least squares in overlapping patches.
One such step finds less than a pixel. Repeated down a pyramid, it finds several.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .constants import constant
from .filters import as_planes, convolve, repeat_edges
from .pyramid import expand, gaussian_pyramid, reduce

CELL = 8  # the shift has one value for each CELL × CELL pixels
REACH = 4  # of the interpolation, in pixels on each side


class Steps(NamedTuple):
    """The costly steps of the search: the functions of this file with these names, or their kernels."""

    warp: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    reduce: Callable[[Tensor], Tensor]
    band: Callable[[Tensor], Tensor]


def find_shift(
    prediction: Tensor, target: Tensor, mask: Tensor | None, largest: float, steps: Steps
) -> Tensor:
    """Return where each cell of the prediction lies in the target: `(N, 2, rows, columns)`, across and down.

    The images are `(N, C, H, W)`. Only the last step has a gradient, which is linear in the images' bands.
    """
    top = max(math.ceil(math.log2(largest)), 1)
    cells = [(side - 1) // CELL + 1 for side in target.shape[-2:]]
    finest = [steps.reduce(image.mean(1, keepdim=True)) for image in (prediction, target)]
    coarser = gaussian_pyramid(torch.cat(finest, 1).detach(), top)[1:]
    bands = [
        [_contrast(plane, steps) for plane in finest],
        *(_contrast(both, steps).split(1, 1) for both in coarser),
    ]
    masks = None if mask is None else gaussian_pyramid(mask.detach(), top + 1)
    shift = target.new_zeros(target.shape[0], 2, *cells)
    for level in range(top, 0, -1):
        (y, x), weights = (
            (each.contiguous() for each in bands[level - 1]),
            None if masks is None else masks[level],
        )
        for step in range(2):
            now = resized(shift.detach(), y) / 2**level
            moved, inside = steps.warp(x, now)
            errors = y - moved if (level, step) == (1, 1) else (y - moved).detach()
            products = _products(
                errors, (y + moved).detach(), now, inside if weights is None else inside * weights, steps
            )
            shift = (2**level * _solved(_patch_sums(products, shift, level))).clamp(-largest, largest)
    # The noise or the flat image that a network starts with is nowhere in the target, so it gets no shift.
    return shift * (10 * _likeness(y.detach(), moved.detach(), weights) - 1).clamp(0, 1)


def band(planes: Tensor) -> Tensor:
    return planes - expand(reduce(planes), *planes.shape[-2:])


def _contrast(planes: Tensor, steps: Steps) -> Tensor:
    """Return a normalized band, as in NLPD, so that a change of lighting does not look like motion."""
    z = steps.band(planes)
    sizes = z.detach().abs()
    return z / (0.02 + sizes - steps.band(sizes))


def _likeness(y: Tensor, x: Tensor, weights: Tensor | None) -> Tensor:
    both = torch.cat([y * x, (y * y).addcmul(x, x)], 1)
    alike, energy = (both if weights is None else weights * both).mean((-2, -1), keepdim=True).split(1, 1)
    return 2 * alike / (energy + 1e-12)


def _products(
    errors: Tensor, both: Tensor, now: Tensor, weights: Tensor, steps: Steps
) -> tuple[Tensor, Tensor]:
    """Return each sample's part in both sides of the least squares around the present shift."""
    padded = repeat_edges(both / 4, 1)
    ahead, behind = (
        torch.cat([padded[..., 1:-1, end], padded[..., end, 1:-1]], 1) for end in (slice(2, None), slice(-2))
    )
    slopes, squares = ahead - behind, errors.detach().square()
    # Where no shift explains the error, as on an object that moved, samples count less.
    weights = weights / (1 + (squares - steps.band(squares)) / 0.06)
    weighted = weights * slopes
    left = torch.cat([weighted * slopes, weighted[:, :1] * slopes[:, 1:], weights * squares], 1)
    return left, weighted * (errors + (slopes * now).sum(1, keepdim=True))


def _patch_sums(products: tuple[Tensor, Tensor], shift: Tensor, level: int) -> Tensor:
    """A little of wider patches, and of the whole image, fills in where a patch is flat."""
    step, side = CELL >> level, 5 if level < 2 else 2**level + 3
    local = torch.cat(
        [F.avg_pool2d(each, step, ceil_mode=True) if step else resized(each, shift) for each in products], 1
    )
    patches = _box_mean(_box_mean(as_planes(local), side), side)
    wider = patches.add(_box_mean(patches, 3 * side), alpha=0.03).reshape(local.shape)
    return wider.add(local.mean((-2, -1), keepdim=True), alpha=0.003)


def _box_mean(planes: Tensor, side: int) -> Tensor:
    taps = constant((1 / side,) * side, planes)
    return convolve(
        convolve(planes, taps[:, None], padding=(side // 2, 0)), taps[None], padding=(0, side // 2)
    )


def _solved(sums: Tensor) -> Tensor:
    diagonal, mixed, unexplained = sums[:, :4].detach().split([2, 1, 1], 1)
    # This is the paper's Λ. It holds the shift of flat and noisy patches at 0.
    diagonal = diagonal + (1e-3 * (diagonal.sum(1, keepdim=True) + unexplained) + 1e-6)
    determinant = diagonal[:, :1] * diagonal[:, 1:] - mixed * mixed
    return (diagonal.flip(1) * sums[:, 4:] - mixed * sums[:, 4:].flip(1)) / determinant


def resized(field: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(field, like.shape[-2:], mode="bilinear").contiguous()


def warp(image: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Return the image read at each pixel's place plus `shift`, and 1 where that place is inside it."""
    across, is_within_row = _moved_along(image, shift[:, :1], -1)
    moved, is_within_column = _moved_along(across, shift[:, 1:], -2)
    return moved, (is_within_row & is_within_column).to(image.dtype)


def _moved_along(image: Tensor, shift: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Interpolate by a windowed sinc. A bicubic filter would blur the target, and the network with it."""
    size, eps = image.shape[dim], torch.finfo(shift.dtype).eps
    own = torch.arange(size, device=image.device).view([size, 1] if dim == -2 else [size])
    whole = shift.floor()
    fraction, first = (shift - whole).clamp(eps**2, 1 - eps), own + whole.nan_to_num(0).long()
    total = norm = torch.zeros_like(fraction)
    for tap in range(1 - REACH, 1 + REACH):
        distance = fraction - tap
        # The sines of all taps are equal but for their signs, so they cancel in the normalization.
        weight = (distance - REACH**2 / distance) * (fraction if tap % 2 else -fraction)
        total = total.addcmul(weight, image.gather(dim, (first + tap).clamp(0, size - 1).expand_as(image)))
        norm = norm + weight
    return torch.where(shift == 0, image, total / norm), (own + shift - (size - 1) / 2).abs() <= size / 2


def anchored(image: Tensor, is_valid: Tensor) -> Tensor:
    """Return the same values, with a gradient that cannot move the image as a whole.

    The loss after alignment should not depend on such a move. But the search and the loss never quite agree
    on the best shift, and a network would follow their difference.
    """
    grey = image.mean(-3, keepdim=True)
    change, grey, move = grey - grey.detach(), grey.detach(), grey.new_zeros(())
    for dim in (-1, -2):
        places = torch.arange(grey.shape[dim], device=grey.device).view([-1] + [1] * (dim == -2))
        is_inner = (places > 0) & (places < grey.shape[dim] - 1)
        has_neighbors = is_valid.roll(1, dim) & is_valid.roll(-1, dim) & is_inner
        slope = (grey.roll(-1, dim) - grey.roll(1, dim)) * (has_neighbors & is_valid)
        along, energy = ((slope * each).sum((-2, -1), keepdim=True) for each in (change, slope))
        amount = along / (energy + 1e-9)
        move = move.addcmul(slope, amount)
    return image - move
