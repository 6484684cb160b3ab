"""From the tensors that users pass to the images on [0, 1] that the mathematics expects."""

from typing import Any

import torch
from torch import Tensor

from . import checks
from .modes import is_readable, plain, unobserved

DataRange = float | Tensor | tuple[float | Tensor, float | Tensor] | None

# A masked value of the target beyond these ends is a marker for missing data, such as −9999.
LOWEST_HIDDEN, HIGHEST_HIDDEN = -1.0, 2.0
_INTEGER_RANGES = {torch.uint8: 255.0, torch.uint16: 65535.0}


def check_image(name: str, image: object) -> None:
    if not isinstance(image, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor; got {type(image).__name__}")
    if image.dtype == torch.bool or image.is_complex():
        raise TypeError(f"{name} must hold floats or integers; got {image.dtype}")
    shape = image.shape
    if len(shape) < 3 or shape[-3] == 0 or shape[-2] == 0 or shape[-1] == 0:
        hint = "; add a channel dimension with image[None]" if image.dim() == 2 else ""
        raise ValueError(
            f"{name} must have shape (*, C, H, W) with C, H, W ≥ 1; got {tuple(image.shape)}{hint}"
        )


def check_pair(prediction: Tensor, target: Tensor) -> tuple[int, ...]:
    """Return the leading dimensions that the two broadcast to."""
    shape = target.shape
    if prediction.dim() == len(shape) and prediction.shape == shape and prediction.device == target.device:
        return tuple(shape)[:-3]
    if prediction.shape[-3:] != target.shape[-3:]:
        hint = ""
        if prediction.shape[-2:] == target.shape[-2:]:
            hint = "; to compare grey with colour, repeat it with image.expand(..., 3, H, W)"
        elif sorted(prediction.shape[-3:]) == sorted(target.shape[-3:]):
            hint = "; permute an H×W×C image with image.movedim(-1, -3)"
        raise ValueError(
            f"the images must have the same channels, height and width; {_shapes(prediction, target)}{hint}"
        )
    if prediction.device != target.device:
        raise ValueError(f"the images must be on one device; got {prediction.device} and {target.device}")
    rank = max(prediction.dim(), target.dim())
    first, second = ((1,) * (rank - x.dim()) + tuple(x.shape[:-3]) for x in (prediction, target))
    if any(a != b and a != 1 and b != 1 for a, b in zip(first, second, strict=True)):
        raise ValueError(f"the leading dimensions must broadcast; {_shapes(prediction, target)}")
    return tuple(b if a == 1 else a for a, b in zip(first, second, strict=True))


def _shapes(prediction: Tensor, target: Tensor) -> str:
    return f"got prediction {tuple(prediction.shape)} and target {tuple(target.shape)}"


def working_type(*images: Tensor) -> torch.dtype:
    return torch.float64 if torch.float64 in [image.dtype for image in images] else torch.float32


def checked_range(value: Any, reads: bool = True) -> DataRange:
    """With `reads`, the values of tensors are checked too, which makes a GPU wait."""
    if value is None:
        return None
    is_pair = checks.is_list(value)
    if is_pair and len(value) != 2:
        raise ValueError(f"data_range must have 2 entries; got {len(value)}")
    low, high = (
        plain(end).detach() if isinstance(end, Tensor) else checks.number("data_range", end)
        for end in (value if is_pair else (0, value))
    )
    if not (isinstance(low, Tensor) or isinstance(high, Tensor)):
        is_valid = low < high
    elif reads and all(is_readable(end) for end in (low, high) if isinstance(end, Tensor)):
        with unobserved():
            width = _as_float(high) - _as_float(low)
            is_valid = bool(((width > 0) & width.isfinite()).all())
    else:
        is_valid = True
    if not is_valid:
        raise ValueError(f"data_range must be above 0, or (low, high) with low below high; got {value!r}")
    return (low, high) if is_pair else high


def _as_float(end: Any) -> Any:
    return end.float() if isinstance(end, Tensor) and not end.is_floating_point() else end


def range_for_images(data_range: DataRange, leading: tuple[int, ...], image: Tensor) -> Any:
    """Return the range with its tensors on the image's device, shaped to broadcast to `(*, C, 1, 1)`."""
    if isinstance(data_range, tuple):
        return tuple(range_for_images(end, leading, image) for end in data_range)
    if not isinstance(data_range, Tensor):
        return data_range
    shaped = data_range[..., None, None, None]
    if not _broadcasts_to(shaped.shape, (*leading, 1, 1, 1)):
        shaped = data_range
        if not (data_range.dim() >= 3 and _broadcasts_to(shaped.shape, (*leading, image.shape[-3], 1, 1))):
            raise ValueError(
                f"data_range must have one value an image, here of shape {leading}, or one a channel, "
                f"of shape {(image.shape[-3], 1, 1)}; got {tuple(data_range.shape)}"
            )
    return shaped if shaped.device == image.device else shaped.to(working_type(image)).to(image.device)


def _broadcasts_to(shape: torch.Size, goal: tuple[int, ...]) -> bool:
    extra = len(goal) - len(shape)
    return extra >= 0 and all(size == goal[extra + dim] or size == 1 for dim, size in enumerate(shape))


def to_unit_range(image: Tensor, data_range: DataRange, dtype: torch.dtype) -> Tensor:
    if data_range is None:
        if image.is_floating_point():
            return image if image.dtype == dtype else image.to(dtype)
        if image.dtype not in _INTEGER_RANGES:
            raise TypeError(
                f"{image.dtype} images have no natural range; pass data_range, or use uint8 or uint16"
            )
        data_range = _INTEGER_RANGES[image.dtype]
    ends = data_range if isinstance(data_range, tuple) else (0.0, data_range)
    low, high = (end.to(dtype) if isinstance(end, Tensor) else end for end in ends)
    shifted, width = image.to(dtype) - low if isinstance(data_range, tuple) else image.to(dtype), high - low
    if not isinstance(width, Tensor):
        return shifted / width
    # Raising would need a sync. The NaN is added last, so that a mask can keep it out of the gradient.
    is_invalid = ~((width > 0) & width.isfinite())
    return shifted / width.masked_fill(is_invalid, 1) + torch.zeros_like(width).masked_fill(
        is_invalid, torch.nan
    )


def checked_mask(mask: object, leading: tuple[int, ...], image: Tensor) -> Tensor:
    """Return the mask as weights `(*, 1, H, W)`. Invalid ones become NaN, since raising would need a sync."""
    if not isinstance(mask, Tensor) or mask.is_complex():
        given = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"mask must be a torch.Tensor of booleans or weights; got {given}")
    shape = (*leading, 1, *image.shape[-2:])
    if not _broadcasts_to(mask.shape, (*leading, *image.shape[-3:])):
        raise ValueError(f"mask must broadcast to (*, 1, H, W), here {shape}; got {tuple(mask.shape)}")
    if mask.device != image.device:
        raise ValueError(f"mask must be on the images' device, {image.device}; got {mask.device}")
    weights = mask.to(image.dtype)
    if mask.dtype != torch.bool:
        weights = weights.masked_fill(weights < 0, torch.nan)
    if mask.dim() >= 3 and mask.shape[-3] > 1:
        first = weights[..., :1, :, :]
        weights = first.masked_fill((weights != first).any(-3, keepdim=True), torch.nan)
    return weights.expand(*mask.shape[:-3], *shape[-3:])


def hide_masked(y: Tensor, x: Tensor, mask: Tensor, highest: float = HIGHEST_HIDDEN) -> tuple[Tensor, Tensor]:
    """Where the weight is 0, the prediction becomes the target, and a target that is no image becomes 0."""
    hidden = mask == 0
    x = torch.where(hidden & (x.clamp(LOWEST_HIDDEN, highest) != x), 0.0, x)
    return torch.where(hidden, x, y), x
