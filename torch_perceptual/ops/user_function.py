"""Calls of users' image functions, which mostly expect exactly one batch dimension."""

from collections.abc import Callable

import torch
from torch import Tensor


def apply_to_batch(
    name: str, function: Callable[..., Tensor], *images: Tensor, same_channels: bool
) -> Tensor:
    """Call `function` with the images broadcast and flattened to `(N, C, H, W)`."""
    images = torch.broadcast_tensors(*images)
    # Copies, so that a function that works in place cannot change the target.
    batches = [
        image.reshape(-1, *image.shape[-3:]).clone(memory_format=torch.contiguous_format) for image in images
    ]
    result = function(*batches)
    count, channels, height, width = batches[0].shape
    expected = (count, channels if same_channels or result.dim() != 4 else result.shape[1], height, width)
    if result.shape != expected:
        raise ValueError(
            f"{name} must return shape {expected} for {tuple(batches[0].shape)}; got {tuple(result.shape)}"
        )
    return result.to(images[0].dtype).reshape(images[0].shape[:-3] + result.shape[1:])


def jacobian_times(function: Callable[[Tensor], Tensor], point: Tensor, change: Tensor) -> Tensor:
    """Return the derivative of an image function at `point` along `change`."""

    def product(x: Tensor, v: Tensor) -> Tensor:
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return torch.func.jvp(function, (x,), (v,))[1]
        # Inference mode would silently drop the tangent.
        with torch.inference_mode(False), torch.no_grad():
            return torch.func.jvp(function, (x.clone(),), (v.clone(),))[1]

    return apply_to_batch("space", product, point, change, same_channels=False)
