"""From the tensors that users pass to the images on [0, 1] that the mathematics expects."""

import torch
from torch import Tensor

from .._ops.modes import broadcasts_to

DataRange = float | tuple[float, float] | None

_INTEGER_RANGES = {torch.uint8: 255.0, torch.uint16: 65535.0}


def check_image(name: str, image: object) -> None:
    if not isinstance(image, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor; got {type(image).__name__}")
    if image.dtype == torch.bool or image.is_complex():
        raise TypeError(f"{name} must hold floats or integers; got {image.dtype}")
    if image.dim() < 3 or any(size == 0 for size in image.shape[-3:]):
        hint = "; add a channel dimension with image[None]" if image.dim() == 2 else ""
        raise ValueError(
            f"{name} must have shape (*, C, H, W) with C, H, W ≥ 1; got {tuple(image.shape)}{hint}"
        )


def check_pair(prediction: Tensor, target: Tensor) -> tuple[int, ...]:
    """Return the leading dimensions that the two broadcast to."""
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
    return torch.float64 if any(image.dtype == torch.float64 for image in images) else torch.float32


def to_unit_range(image: Tensor, data_range: DataRange, dtype: torch.dtype) -> Tensor:
    if data_range is None:
        if image.is_floating_point():
            return image.to(dtype)
        if image.dtype not in _INTEGER_RANGES:
            raise TypeError(
                f"{image.dtype} images have no natural range; pass data_range, or use uint8 or uint16"
            )
        data_range = _INTEGER_RANGES[image.dtype]
    if isinstance(data_range, tuple):
        return (image.to(dtype) - data_range[0]) / (data_range[1] - data_range[0])
    return image.to(dtype) / data_range


def to_weight(mask: object, leading: tuple[int, ...], image: Tensor) -> Tensor:
    """The mask as weights `(*, 1, H, W)`. Negative ones become NaN, since raising would need a sync."""
    if not isinstance(mask, Tensor) or mask.is_complex():
        given = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"mask must be a torch.Tensor of booleans or weights; got {given}")
    shape = (*leading, 1, *image.shape[-2:])
    if not broadcasts_to(mask.shape, shape):
        raise ValueError(f"mask must broadcast to (*, 1, H, W), here {shape}; got {tuple(mask.shape)}")
    if mask.device != image.device:
        raise ValueError(f"mask must be on the images' device, {image.device}; got {mask.device}")
    weight = mask.to(image.dtype)
    if mask.dtype != torch.bool:
        weight = weight.masked_fill(weight < 0, torch.nan)
    return weight.expand(*mask.shape[:-3], *shape[-3:])


def hide_unweighted(prediction: Tensor, target: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    hidden = weight == 0
    target = torch.where(hidden & ~target.isfinite(), 0.0, target)
    return torch.where(hidden, target, prediction), target
