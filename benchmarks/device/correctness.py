"""Hold every kernel against the reference in float64."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import torch_perceptual as tp

from .rows import Row, Setting, agreement, pair


class Case(NamedTuple):
    build: Callable[..., tp.Metric]
    channels: int = 3
    has_mask: bool = False
    in_terms: bool = False
    trains_target: bool = False
    has_gpu_kernel: bool = True


CASES = {
    "TextureNLPD": Case(tp.TextureNLPD),
    "TextureNLPD, mask": Case(tp.TextureNLPD, has_mask=True),
    "TextureNLPD, terms() with a mask": Case(tp.TextureNLPD, has_mask=True, in_terms=True),
    "TextureNLPD, learnable": Case(partial(tp.TextureNLPD, learnable=True)),
    "TextureNLPD, gradient to the target": Case(tp.TextureNLPD, trains_target=True),
    "TextureNLPD, four channels": Case(partial(tp.TextureNLPD, color="channels"), channels=4),
    "TextureNLPD, score_v2": Case(partial(tp.TextureNLPD, preset="score_v2")),
    "Weberized(TextureNLPD)": Case(lambda **options: tp.Weberized(tp.TextureNLPD(**options)), has_mask=True),
    "Aligned(TextureNLPD)": Case(lambda **options: tp.Aligned(tp.TextureNLPD(**options))),
    "NLPD": Case(tp.NLPD),
    "NLPD, divisor of the target": Case(partial(tp.NLPD, divisor="target"), trains_target=True),
    "NLPD, grey": Case(tp.NLPD, channels=1),
    "NLPD, learnable, mask": Case(partial(tp.NLPD, preset="denoise_v1", learnable=True), has_mask=True),
    "DisplayNLPD": Case(tp.DisplayNLPD),
    "AdaptiveDistortion": Case(tp.AdaptiveDistortion),
    "AdaptiveDistortion, learnable, mask": Case(
        partial(tp.AdaptiveDistortion, learnable=True), has_mask=True
    ),
    "WeberDistance, learnable": Case(partial(tp.WeberDistance, learnable=True), has_gpu_kernel=False),
}


def rows(setting: Setting) -> Iterator[Row]:
    large = (1, 135, 240) if setting.is_quick else (1, 1080, 1920)
    for name, case in CASES.items():
        for count, height, width in ((3, 7, 5), (2, 67, 131), large):
            shape = count, case.channels, height, width
            yield Row("values", f"{name}, {'×'.join(map(str, shape))}", partial(_check, setting, case, shape))


def _check(setting: Setting, case: Case, shape: tuple[int, ...]) -> str:
    metric, images = case.build(reduction="none").to(setting.device), pair(shape, setting.device)
    mask = None
    if case.has_mask:  # weights, with a hole
        mask = pair((shape[0], 1, *shape[2:]), setting.device, seed=1)[1]
        mask[..., : shape[2] // 3, : shape[3] // 2] = 0

    def results(dtype: torch.dtype) -> list[Tensor]:
        y, x = (image.to(dtype, copy=True) for image in images)
        y.requires_grad_(), x.requires_grad_(case.trains_target)
        values = torch.stack([*metric.terms(y, x, mask).values()]) if case.in_terms else metric(y, x, mask)
        sources = [source for source in (y, x, *metric.parameters()) if source.requires_grad]
        upstream = torch.linspace(1, 2, values.numel()).to(values).view_as(values)
        return [values.detach(), *torch.autograd.grad(values, sources, upstream)]

    with tp.backend("reference"):
        expected = results(torch.float64)
    if setting.is_gpu and not case.has_gpu_kernel:
        return f"it has no GPU kernel; in float32, a {agreement(results(torch.float32), expected)}"
    with setting.kernels():
        return agreement(results(torch.float32), expected)
