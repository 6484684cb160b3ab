"""Calls that are allowed, but probably not meant. Each message names the fix."""

import math

import torch
from torch import Tensor

from .inputs import DataRange

_SLACK = 0.25  # of the range, on each side


def has_channels_last(image: Tensor) -> bool:
    return image.shape[-1] <= 4 < min(image.shape[-3:-1])


def of_shapes(prediction: Tensor, target: Tensor) -> list[str]:
    found = []
    if has_channels_last(target):
        found.append(
            f"images of shape {tuple(target.shape)} are read as {target.shape[-3]} channels. If they are "
            "H×W×C, permute them with image.movedim(-1, -3)."
        )
    # With equal ranks, as in (N, 1) against (1, N), all pairs were asked for.
    if prediction.dim() != target.dim() and prediction.numel() == target.numel():
        scores = torch.broadcast_tensors(prediction, target)[0].shape[:-3]
        if scores.numel() > target.shape[:-3].numel():
            found.append(
                f"shapes {tuple(prediction.shape)} and {tuple(target.shape)} broadcast to {scores.numel()} "
                "pairs, each prediction with other images' targets too. Squeeze the extra dimension, or, to "
                "score all pairs, give both as many dimensions."
            )
    return found


def of_range(
    prediction: Tensor, target: Tensor, weight: Tensor | None, stored_target: Tensor, data_range: DataRange
) -> list[str]:
    """From both images on [0, 1], and the target as it was given."""
    counted = target.isfinite() if weight is None else target.isfinite() & (weight > 0)
    x, stored = (
        image.detach().to(target.dtype).expand_as(counted)[counted] for image in (target, stored_target)
    )
    if not len(x):
        return []
    low, high = float(x.min()), float(x.max())
    if low < -_SLACK or high > 1 + _SLACK:
        return [
            f"with data_range={data_range}, the target spans {low:.3g} to {high:.3g} where 0 is black "
            "and 1 is white. Pass the range of your images, such as data_range=255 or data_range=(-1, 1)."
        ]
    if data_range is not None and _is_too_wide(high - low, stored, stored_target.dtype):
        return [
            f"the target spans only {float(stored.min()):.3g} to {float(stored.max()):.3g}, but "
            f"data_range={data_range}. Leave data_range unset for floats on [0, 1] and for uint8."
        ]
    y, x, counted = torch.broadcast_tensors(prediction.detach(), target.detach(), counted)
    counted = counted & y.isfinite()
    if ratio := _scale_between(y[counted], x[counted]):
        return [
            f"the prediction's values are about {ratio:.3g} times the target's. Bring both to one range, "
            "and pass it as data_range unless it is [0, 1]."
        ]
    return []


def _is_too_wide(span: float, stored: Tensor, dtype: torch.dtype) -> bool:
    """A dark image on 0..255 has whole numbers, or some above 1."""
    if dtype == torch.uint8:
        return float(stored.max() - stored.min()) > 1000 * span
    is_unit = float(stored.abs().max()) <= 1 + _SLACK and bool((stored != stored.round()).any())
    return is_unit and float(stored.max() - stored.min()) > 50 * span


def _scale_between(y: Tensor, x: Tensor) -> float | None:
    """The factor between two images that are on different ranges. An untrained network's output is not."""
    if len(x) < 2 or not float(x.mean()) > 0:
        return None
    ratio, brightest = float(y.mean()) / float(x.mean()), float(y.max())
    is_alike = float(torch.corrcoef(torch.stack([y, x]))[0, 1]) > 0.8
    looks_like_an_image = float(y.mean()) > 16 and float(y.min()) > -_SLACK * brightest
    is_too_large = ratio > 100 and (looks_like_an_image or (is_alike and brightest > 2))
    is_too_small = is_alike and any(
        math.isclose(ratio * white, 1, rel_tol=0.3) for white in (255, 1023, 4095, 65535)
    )
    return ratio if is_too_large or is_too_small else None
