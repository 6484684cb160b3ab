"""Calls that are allowed, but probably not meant. Each message names the fix."""

import math

import torch
from torch import Tensor

from .._ops.inputs import DataRange

_SLACK = 0.25  # of the range, on each side
_SAMPLED_SIDE = 128
_LINEAR_LIGHT = " If they are in linear light, as RAW and HDR images are, wrap the loss in Weberized instead."


def has_channels_last(image: Tensor) -> bool:
    return image.shape[-1] <= 4 < min(image.shape[-3:-1])


def has_channels_before_time(image: Tensor) -> bool:
    return image.dim() >= 5 and image.shape[-4] in (1, 3) and image.shape[-3] not in (1, 3)


def _may_have_three_channels_before_time(image: Tensor) -> bool:
    """N×3×1×H×W and N×3×3×H×W pass for videos. Colours differ more in their means than frames do."""
    if image.dim() < 5 or image.shape[-4] != 3 or image.shape[-3] not in (1, 3):
        return False
    means = image.detach().nan_to_num(0, 0, 0).mean((-2, -1))
    before, after = (float((means - means.mean(dim, keepdim=True)).abs().mean()) for dim in (-2, -1))
    return not after > max(2 * before, 0.005)


def of_mask(mask: Tensor | None, target: Tensor) -> list[str]:
    if (
        mask is None
        or mask.shape[-2:].numel() > 1
        or target.shape[-2:].numel() == 1
        or mask[mask != 0].unique().numel() < 2
    ):
        return []
    return [
        f"a mask of shape {tuple(mask.shape)} is uniform within each image, so its weights cancel. To weigh "
        'whole images, pass reduction="none" and weigh the scores.'
    ]


def of_shapes(prediction: Tensor, target: Tensor) -> list[str]:
    found = []
    if has_channels_last(target):
        found.append(
            f"images of shape {tuple(target.shape)} are read as {target.shape[-3]} channels. If they are "
            "H×W×C, permute them with image.movedim(-1, -3)."
        )
    elif (has_channels_before_time(target) and has_channels_before_time(prediction)) or (
        prediction.shape == target.shape and _may_have_three_channels_before_time(target)
    ):
        found.append(
            f"images of shape {tuple(target.shape)} are read as {target.shape[-3]} channels. If they are "
            "N×C×T×H×W, put the channels after time or depth with image.movedim(-4, -3)."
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
    prediction: Tensor, target: Tensor, mask: Tensor | None, stored_target: Tensor, data_range: DataRange
) -> list[str]:
    """Return warnings about the range, from both images on [0, 1] and from the target as it was given."""
    y, x, stored = (image.detach().to(target.dtype) for image in (prediction, target, stored_target))
    counted = x.isfinite() if mask is None else x.isfinite() & (mask > 0)
    low, high = _extremes(x, counted)
    if low < -_SLACK or high > 1 + _SLACK:
        return [
            f"with data_range={data_range}, the target spans {low:.3g} to {high:.3g} where 0 is black "
            "and 1 is white. Pass the range of your images, such as data_range=255 or data_range=(-1, 1)."
            + _LINEAR_LIGHT
            * _has_highlights(x.expand_as(counted)[counted], low)
        ]
    if data_range is not None:
        least, most = _extremes(stored, counted)
        stretch = (most - least) / (high - low) if high > low else 1
        # A dark image on 0..255 has only whole numbers, or some above 1.
        is_unit = max(-least, most) <= 1 + _SLACK and bool((counted & (stored.frac() != 0)).any())
        if (is_unit and stretch > 50) or (stored_target.dtype == torch.uint8 and stretch > 1000):
            return [
                f"the target spans only {least:.3g} to {most:.3g}, but data_range={data_range}. "
                "Leave data_range unset for floats on [0, 1] and for uint8."
            ]
        # A bright batch stays in the upper half too, but it hardly reaches the middle, and has a higher mean.
        if (
            least >= 0
            and 0.7 < most <= 1
            and 0.4 < low < 0.58
            and float(x.expand_as(counted)[counted].mean()) < 0.8
        ):
            return [
                f"the target spans {least:.3g} to {most:.3g}, only the upper half of "
                f"data_range={data_range}. Leave data_range unset for floats on [0, 1]."
            ]
    step = max(x.shape[-2:]) // _SAMPLED_SIDE + 1
    y, x, counted = (image[..., ::step, ::step] for image in torch.broadcast_tensors(y, x, counted))
    counted = counted & y.isfinite()
    if ratio := _scale_between(y[counted], x[counted]):
        return [
            f"the prediction's values are about {ratio:.3g} times the target's. Bring both to one range, "
            "and pass it as data_range unless it is [0, 1]."
        ]
    if _is_in_upper_half_of(y[counted], x[counted]) or (
        float(y.where(counted, 0).min()) < -_SLACK and _is_in_upper_half_of(x[counted], y[counted], -1)
    ):
        return [
            "one image seems to be on [0, 1] and the other on [-1, 1]. Bring both to the range of data_range."
        ]
    return []


def _has_highlights(values: Tensor, low: float) -> bool:
    """Return whether most values are dark and a few far above white, and are no 8-bit codes."""
    return low > -_SLACK and float(values.median()) <= 1 and bool((values.frac() != 0).any())


def _is_in_upper_half_of(narrow: Tensor, wide: Tensor, start: float = 0) -> bool:
    """Return whether `narrow` is about `(wide + 1) / 2`, where the values of `wide` begin at `start`."""
    if (
        len(wide) < 16
        or float(narrow.min()) < (start + 1) / 2 - 0.1
        or float(wide.min()) > (start + 1) / 2 - 0.15
    ):
        return False
    return float((narrow - (wide + 1) / 2).square().mean()) < 0.1 * float((narrow - wide).square().mean())


def _extremes(image: Tensor, counted: Tensor) -> tuple[float, float]:
    return float(image.where(counted, math.inf).min()), float(image.where(counted, -math.inf).max())


def _scale_between(y: Tensor, x: Tensor) -> float | None:
    """Return the factor between images on different ranges, but none for an untrained network's output."""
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
