"""Find the smooth shift between two images, and move one of them by it.

The adaptive-basis paper explains part of an error as a small shift, by least squares in overlapping patches.
One such step finds less than a pixel. Repeated down a pyramid, it finds several.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .filters import box_sum, repeat_edges
from .pyramid import expand, gaussian_pyramid, reduce

CELL = 8  # the shift has one value for each CELL × CELL pixels
_REACH = 4  # of the interpolation, in pixels on each side


def find_shift(prediction: Tensor, target: Tensor, mask: Tensor | None, largest: float) -> Tensor:
    """Return where each cell of the prediction lies in the target: `(N, 2, rows, columns)`, across and down.

    The images are `(N, C, H, W)`. Only the last step has a gradient, which is linear in the images' bands.
    """
    top = max(math.ceil(math.log2(largest)), 1)
    cells = [(side - 1) // CELL + 1 for side in target.shape[-2:]]
    ys, xs = (gaussian_pyramid(image.mean(1, keepdim=True), top + 1) for image in (prediction, target))
    masks = None if mask is None else gaussian_pyramid(mask.detach(), top + 1)
    shift = target.new_zeros(target.shape[0], 2, *cells)
    for level in range(top, 0, -1):
        y, x, weights = _contrast(ys[level]), _contrast(xs[level]), 1 if masks is None else masks[level]
        for _ in range(2):
            shift, likeness = _refined(shift.detach(), y, x, weights, level)
            shift = shift.clamp(-largest, largest)
    # The noise or the flat image that a network starts with is nowhere in the target, so it gets no shift.
    return shift * (10 * likeness - 1).clamp(0, 1)


def _contrast(plane: Tensor) -> Tensor:
    """Return a normalized band, as in NLPD, so that a change of lighting does not look like motion."""
    band = plane - _smoothed(plane)
    return band / (0.02 + _smoothed(band.detach().abs()))


def _smoothed(plane: Tensor) -> Tensor:
    return expand(reduce(plane), *plane.shape[-2:])


def _refined(shift: Tensor, y: Tensor, x: Tensor, weights: Tensor | int, level: int) -> tuple[Tensor, Tensor]:
    """Solve each patch's least squares around the present shift. Also return the bands' likeness."""
    now = resized(shift, y) / 2**level
    moved, inside = warp(x, now)
    error, middle = y - moved, repeat_edges((y + moved).detach() / 4, 1)
    across = middle[..., 1:-1, 2:] - middle[..., 1:-1, :-2]
    down = middle[..., 2:, 1:-1] - middle[..., :-2, 1:-1]
    alike, energy = (
        (weights * each).detach().mean((-2, -1), keepdim=True) for each in (y * moved, y * y + moved * moved)
    )
    likeness = 2 * alike / (energy + 1e-12)
    # Where no shift explains the error, as on an object that moved, samples count less.
    weights = weights * inside / (1 + _smoothed(error.detach().square()) / 0.06)
    wanted = error + across * now[:, :1] + down * now[:, 1:]
    products = [across * across, across * down, down * down, across * wanted, down * wanted]
    products.append(error.detach().square())
    a, b, c, p, q, unexplained = _patch_sums(weights * torch.cat(products, 1), shift, level).unbind(1)
    # This is the paper's Λ. It holds the shift of flat and noisy patches at 0.
    ridge = 1e-3 * (a + c) + 0.001 * unexplained + 1e-6
    a, c = a + ridge, c + ridge
    solved = 2**level * torch.stack([c * p - b * q, a * q - b * p], 1) / (a * c - b * b)[:, None]
    return solved, likeness


def _patch_sums(products: Tensor, shift: Tensor, level: int) -> Tensor:
    """A little of wider patches, and of the whole image, fills in where a patch is flat."""
    step, side = CELL >> level, 5 if level < 2 else 2**level + 3
    local = F.avg_pool2d(products, step, ceil_mode=True) if step else resized(products, shift)
    patches = box_sum(box_sum(local, side), side) / side**4
    return (
        patches
        + 0.03 * box_sum(patches, 3 * side) / (3 * side) ** 2
        + 0.003 * local.mean((-2, -1), keepdim=True)
    )


def resized(field: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(field, like.shape[-2:], mode="bilinear").contiguous()


def warp(image: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Return the image read at each pixel's place plus `shift`, and whether that place is inside it."""
    across, is_within_row = _moved_along(image, shift[:, :1], -1)
    moved, is_within_column = _moved_along(across, shift[:, 1:], -2)
    return moved, is_within_row & is_within_column


def _moved_along(image: Tensor, shift: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Interpolate by a windowed sinc. A bicubic filter would blur the target, and the network with it."""
    size, eps = image.shape[dim], torch.finfo(shift.dtype).eps
    own = torch.arange(size, device=image.device).view([size, 1] if dim == -2 else [size])
    whole = shift.floor()
    fraction, first = (shift - whole).clamp(eps**2, 1 - eps), own + whole.nan_to_num(0).long()
    total = norm = torch.zeros_like(fraction)
    for tap in range(1 - _REACH, 1 + _REACH):
        distance = fraction - tap
        # The sines of all taps are equal but for their signs, so they cancel in the normalization.
        weight = (distance - _REACH**2 / distance) * (fraction if tap % 2 else -fraction)
        total = total.addcmul(weight, image.gather(dim, (first + tap).clamp(0, size - 1).expand_as(image)))
        norm = norm + weight
    return total / norm, (own + shift - (size - 1) / 2).abs() <= size / 2
