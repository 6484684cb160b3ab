"""Calls that would give a wrong number. Each message names the fix.

One rule decides what happens. Without a `data_range`, a clear mistake is an error. A caller who states the
range vouches for the images, and gets at most a warning, as does every mistake that is only likely.
"""

import itertools
import math
import sys
import traceback
from collections.abc import Hashable, Iterator
from typing import Any, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops import inputs
from ..ops.modes import unobserved

# Values from black at 0 to white at 1; light, which has no white; or whatever a user's function takes.
Scale = Literal["display", "light", "any"]

MOST_LOOKS = 100  # each makes a GPU wait
_SLACK = 0.25  # of the range, on each side
_NO_NOISE = 5.0  # reaches this far beyond the range
_BLOCK, _SAMPLED_SIDE = 8, 128


class Call(NamedTuple):
    y: Tensor  # these three are as the equations get them
    x: Tensor
    weights: Tensor | None
    target: Tensor  # these three are as the caller gave them
    mask: Tensor | None
    data_range: inputs.DataRange
    scale: Scale


class Mistake(NamedTuple):
    message: str
    is_clear: bool = True


class Lookout:
    """Looks at each kind of call until a batch has enough in it to tell."""

    def __init__(self) -> None:
        self._looks: dict[Hashable, int] = {}

    def is_due(self, kind: Hashable) -> bool:
        return self._looks.get(kind, 0) < MOST_LOOKS

    def look(self, kind: Hashable, call: Call, name: str) -> str:
        """Raise an error, or return a warning, which may be empty."""
        with unobserved():
            call = call._replace(y=call.y.detach(), x=call.x.detach())
            _check_weights(call)
            x = call.x if call.weights is None else call.x.where(call.weights > 0, torch.nan)
            found = [*_of_shapes(call), *_of_range(call, x)]
            can_tell = _has_shades(x)
        if call.data_range is None and (clear := [each.message for each in found if each.is_clear]):
            raise ValueError(
                f"{name}: {' Also, '.join(clear)} If the images are as you mean them, pass data_range=1."
            )
        if len(self._looks) > MOST_LOOKS:
            self._looks.clear()
        self._looks[kind] = MOST_LOOKS if found or can_tell else self._looks.get(kind, 0) + 1
        doubts = [each.message for each in found if not (each.is_clear and _is_unit(call.data_range))]
        return f"{name}: {' Also, '.join(doubts)}" if doubts else ""


def kind_of(data_range: Any) -> Hashable:
    if isinstance(data_range, tuple):
        return tuple(map(kind_of, data_range))
    return id(data_range) if isinstance(data_range, Tensor) else data_range


def _is_unit(data_range: inputs.DataRange) -> bool:
    return kind_of(data_range) in (1, (0, 1))


def _check_weights(call: Call) -> None:
    if call.weights is not None and not call.weights.isfinite().all():
        raise ValueError(
            "mask weights must be finite, not negative, and the same in every channel; got one that "
            "is not. A mask for each image has the shape (*, 1, H, W)."
        )
    # A blank image has a range of 0, which is harmless if the mask hides it.
    if call.weights is None or (call.x.isnan() & (call.weights > 0)).any():
        inputs.checked_range(call.data_range)


def _has_shades(x: Tensor) -> bool:
    """A batch that is flat, or holds only zeros and ones, looks the same on any range."""
    low, high = extremes(x)
    return high - low > 0.01 and bool((sampled(x).frac().abs() > 0).any())


# Shapes.


def _has_channels_last(image: Tensor) -> bool:
    return image.shape[-1] <= 4 < min(image.shape[-3:-1])


def _has_channels_before_time(image: Tensor) -> bool:
    return image.dim() >= 5 and image.shape[-4] in (1, 3) and image.shape[-3] not in (1, 3)


def _may_have_three_channels_before_time(image: Tensor) -> bool:
    """N×3×1×H×W and N×3×3×H×W pass for videos. Colours differ more in their means than frames do."""
    if image.dim() < 5 or image.shape[-4] != 3 or image.shape[-3] not in (1, 3):
        return False
    means = image.nan_to_num(0, 0, 0).mean((-2, -1))
    before, after = (float((means - means.mean(dim, keepdim=True)).abs().mean()) for dim in (-2, -1))
    return not after > max(2 * before, 0.005)


def advice_on_channels(image: Tensor) -> str:
    if _has_channels_before_time(image):
        return "If it is N×C×T×H×W, put the channels after time or depth with image.movedim(-4, -3)"
    advice = "Permute an H×W×C image with image.movedim(-1, -3)"
    others = (
        ', drop an alpha channel, or use WeberDistance or color="channels", which take any number of channels'
    )
    return advice if _has_channels_last(image) else advice + others


def _of_shapes(call: Call) -> Iterator[Mistake]:
    y, x, mask = call.y, call.x, call.mask
    read_as = f"images of shape {tuple(x.shape)} are read as {x.shape[-3]} channels."
    if _has_channels_last(x):
        yield Mistake(f"{read_as} If they are H×W×C, permute them with image.movedim(-1, -3).")
    elif (_has_channels_before_time(x) and _has_channels_before_time(y)) or (
        y.shape == x.shape and _may_have_three_channels_before_time(x)
    ):
        advice = "If they are N×C×T×H×W, put the channels after time or depth with image.movedim(-4, -3)."
        yield Mistake(f"{read_as} {advice}", is_clear=False)
    # With equal ranks, as in (N, 1) against (1, N), all pairs were asked for.
    pairs = math.prod(inputs.check_pair(y, x))
    if y.dim() != x.dim() and y.numel() == x.numel() and pairs > x.shape[:-3].numel():
        yield Mistake(
            f"shapes {tuple(y.shape)} and {tuple(x.shape)} broadcast to {pairs} pairs, each prediction with "
            "other images' targets too. Squeeze the extra dimension, or, to score all pairs, give both as "
            "many dimensions."
        )
    is_uniform = mask is not None and mask.shape[-2:].numel() == 1 < x.shape[-2:].numel()
    if mask is not None and is_uniform and mask[mask != 0].unique().numel() > 1:
        yield Mistake(
            f"a mask of shape {tuple(mask.shape)} is uniform within each image, so its weights cancel. To "
            'weigh whole images, pass reduction="none" and weigh the scores.'
        )


# Ranges.


def extremes(image: Tensor) -> tuple[float, float]:
    """Return the least and the largest finite value."""
    low, high = map(float, image.aminmax())
    if math.isfinite(low + high):
        return low, high
    finite = image[image.isfinite()]
    return (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)


def is_out_of_range(image: Tensor, has_white: bool = True) -> bool:
    """Return whether images `(*, C, H, W)` leave [0, 1] by more than noise or overshoot explains.

    Noise averages out in a block of pixels, and leaves few values far outside. A wrong range does not.
    """
    white, (low, high) = 1 if has_white else math.inf, extremes(image)
    if low >= -_SLACK and high <= white + _SLACK:
        return False
    if low < -_NO_NOISE or high > white + _NO_NOISE:
        return True
    planes = image.reshape(-1, 1, *image.shape[-2:])
    is_known = planes.isfinite()
    sums, counts = (
        F.avg_pool2d(each, _BLOCK, ceil_mode=True, padding=_BLOCK // 2, divisor_override=1)
        for each in (planes.where(is_known, 0), is_known.to(planes.dtype))
    )
    # Three quarters of the slack is 5 standard deviations for a whole block under noise of σ = 0.3.
    means, slack = sums / counts.clamp(min=1), _SLACK / 4 + 1.5 / counts.sqrt()
    far = is_known & ((planes < -2 * _SLACK) | (planes > white + 2 * _SLACK))
    return bool(((means < -slack) | (means > white + slack)).any()) or bool(far.sum() > 0.15 * is_known.sum())


def holds_codes(image: Tensor) -> bool:
    """Return whether light looks like the unscaled integers of a file or a sensor."""
    values, (low, high) = sampled(image), extremes(image)
    if not (low < high and 16 < high < 2**16 and float(values.nanmedian()) > 8):
        return False
    return 200 < high < 256 or not bool(((values - values.round()).abs() > 0.01).any())


def _of_range(call: Call, x: Tensor) -> Iterator[Mistake]:
    """`x` is the target with NaN where it is masked."""
    if call.scale == "any":
        return
    (low, high), is_light, stated = extremes(x), call.scale == "light", call.data_range
    if is_out_of_range(x, not is_light) or (is_light and stated is None and holds_codes(x)):
        has_highlights = not is_light and low > -_SLACK and float(sampled(x).nanmedian()) <= 4
        yield Mistake(
            f"with data_range={stated}, the target spans {low:.3g} to {high:.3g} where 0 is black and 1 is "
            "white. Pass the range of your images, such as data_range=255 or data_range=(-1, 1)."
            + " If they are in linear light, as HDR images are, wrap the loss in Weberized."
            * has_highlights
        )
    elif stated is not None and (message := _needless_range(call, x)):
        yield Mistake(message, is_clear=False)
    else:
        yield from _of_prediction(call.y, x, is_light, is_stated=stated is not None)


def _needless_range(call: Call, x: Tensor) -> str:
    """Return a message if a target on [0, 1] was given another range."""
    stored = call.target.detach().to(x.dtype).where(x.isfinite(), torch.nan)
    (low, high), (least, most) = extremes(x), extremes(stored)
    stretch = (most - least) / (high - low) if high > low else 1
    # A dark image on 0..255 has only whole numbers, or some above 1.
    is_unit = max(-least, most) <= 1 + _SLACK and _has_shades(stored)
    if (is_unit and stretch > 50) or (call.target.dtype == torch.uint8 and stretch > 1000):
        return (
            f"the target spans only {least:.3g} to {most:.3g}, but data_range={call.data_range}. "
            "Leave data_range unset for floats on [0, 1] and for uint8."
        )
    # A bright batch stays in the upper half too, but it hardly reaches the middle, and has a higher mean.
    if stretch > 1.5 and least >= 0 and 0.7 < most <= 1 and 0.4 < low < 0.58 and float(x.nanmean()) < 0.8:
        return (
            f"the target spans {least:.3g} to {most:.3g}, only the upper half of "
            f"data_range={call.data_range}. Leave data_range unset for floats on [0, 1]."
        )
    return ""


def _of_prediction(y: Tensor, x: Tensor, is_light: bool, is_stated: bool) -> Iterator[Mistake]:
    """A prediction that shows the target's picture on another scale is no output of an untrained network."""
    (low, high), brightest = extremes(y), extremes(x)[1]
    if not is_stated and low >= -_SLACK and brightest / 50 < high < 4 * max(brightest, 0.5):
        return
    y, x = torch.broadcast_tensors(sampled(y), sampled(x))
    y, x = (image[y.isfinite() & x.isfinite()].cpu().double() for image in (y, x))
    if len(x) < 16 or not float(x.mean()) > 0:
        return
    ratio, (of_y, of_x) = float(y.mean() / x.mean()), (y - y.mean(), x - x.mean())
    is_alike = float((of_y * of_x).sum()) > 0.8 * float(of_y.norm() * of_x.norm())
    is_larger = ratio > 100 and (high > 2 if is_alike else float(y.mean()) > 16 and low > -_SLACK * high)
    # A network that brightens night scenes may start out like this, so it is not a clear mistake.
    is_smaller = is_alike and any(math.isclose(ratio * n, 1, rel_tol=0.3) for n in (255, 1023, 4095, 65535))
    if is_larger or is_smaller:
        yield Mistake(
            f"the prediction's values are about {ratio:.3g} times the target's. Bring both to one range, "
            "and pass it as data_range unless it is [0, 1].",
            is_clear=is_larger and is_alike and not is_light,
        )
    elif (low < -_SLACK and follows(y, 2 * x - 1, x)) or (is_stated and follows(y, (x + 1) / 2, x)):
        yield Mistake(
            "one image seems to be on [0, 1] and the other on [-1, 1]. Bring both to the range of "
            "data_range.",
            is_clear=low < -_SLACK,
        )


def follows(y: Tensor, rescaled: Tensor, x: Tensor) -> bool:
    return float((y - rescaled).square().mean()) < 0.1 * float((y - x).square().mean()) and bool(
        x.std() > 0.05
    )


def sampled(image: Tensor) -> Tensor:
    step = max(image.shape[-2:]) // _SAMPLED_SIDE + 1
    return image[..., ::step, ::step]


def depth_of_caller() -> int:
    """Return the `stacklevel` of the first frame outside this package and torch."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1)))
    is_inside = (name.partition(".")[0] in ("torch", "torch_perceptual") for name in modules)
    return 1 + sum(1 for _ in itertools.takewhile(bool, is_inside))
