"""The Laplacian pyramid with the borders of the NLPD authors' program, and its adjoint."""

import torch
from torch import Tensor

from .derivatives import linear
from .modes import is_eager, is_transformed, reuse, reuse_second
from .resampling import expand, expand_adjoint, reduce, reduce_adjoint


def laplacian_pyramid(image: Tensor, levels: int) -> tuple[Tensor, ...]:
    """`levels - 1` bands from fine to coarse, then the low-pass residual."""
    if levels == 1:
        return (image,)
    if is_eager() or is_transformed():
        return linear(lambda x: _analyse(x, levels), _analyse_adjoint, image)
    return linear(lambda x: tuple(_opaque(x, levels)), lambda *z: (_opaque_adjoint(list(z)),), image)


def _analyse(image: Tensor, levels: int) -> tuple[Tensor, ...]:
    bands = []
    for _ in range(levels - 1):
        coarse = reduce(image)
        bands.append(reuse_second(torch.sub, image, expand(coarse, *image.shape[-2:])))
        image = coarse
    return (*bands, image)


def _analyse_adjoint(*levels: Tensor) -> tuple[Tensor]:
    image = levels[-1]
    for band in levels[-2::-1]:
        coarse = image - expand_adjoint(band)
        image = reuse(torch.add, reduce_adjoint(coarse, *band.shape[-2:]), band)
    return (image,)


# Given the strided filters and their borders, `torch.compile` takes minutes to write code that is
# no faster. So it gets the pyramid as two operators, and fuses what comes before and after.


@torch.library.custom_op("torch_perceptual::laplacian_pyramid", mutates_args=())
def _opaque(image: Tensor, levels: int) -> list[Tensor]:
    return [level.contiguous() for level in _analyse(image, levels)]


@torch.library.custom_op("torch_perceptual::laplacian_pyramid_adjoint", mutates_args=())
def _opaque_adjoint(levels: list[Tensor]) -> Tensor:
    return _analyse_adjoint(*levels)[0].contiguous()


@_opaque.register_fake
def _empty_levels(image: Tensor, levels: int) -> list[Tensor]:
    sizes = [[(size + 2**level - 1) // 2**level for size in image.shape[-2:]] for level in range(levels)]
    return [image.new_empty(*image.shape[:-2], *size) for size in sizes]


@_opaque_adjoint.register_fake
def _empty_image(levels: list[Tensor]) -> Tensor:
    return levels[0].new_empty(levels[0].shape)
