"""The normalized Laplacian pyramid distance."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _options
from .._ops import colour, learned
from .._ops.constants import constant
from .._ops.filters import Rows, weighted_sum
from .._ops.modes import needs_gradient, without_autocast
from .._ops.normalization import normalize, normalized_difference, trimmed
from .._ops.pooling import mean_square, root, with_mean
from .._ops.pyramid import laplacian_pyramid
from .._ops.resampling import reduce
from . import inputs
from .base import Metric, Reduction
from .inputs import DataRange

Color = Literal["luma", "ycbcr", "channels"] | None

# sigma, then the weights above, below, left, right and two to the left.
_PUBLISHED_BANDS = (
    (0.0248, 0.1015, 0.1011, 0.1460, 0.1493, 0.0072),
    (0.0185, 0.0837, 0.0757, 0.1846, 0.1986, 0.0),
    (0.0179, 0.0467, 0.0477, 0.2243, 0.2138, 0.0),
    (0.0191, 0.0, 0.0, 0.2616, 0.2503, 0.0),
    (0.0220, 0.0, 0.0, 0.2552, 0.2598, 0.0),
)
_PUBLISHED_RESIDUAL = (0.2782, 0.0, 0.0, 0.0717, 0.2215, 0.0)
_OFF_CENTRE = tuple(tuple(float((i, j) != (2, 2)) for j in range(5)) for i in range(5))


def _published(levels: int) -> tuple[tuple[float, ...], tuple[Rows, ...]]:
    rows = [_PUBLISHED_BANDS[min(level, 4)] for level in range(levels - 1)] + [_PUBLISHED_RESIDUAL]
    empty = (0.0,) * 5
    kernels = tuple(
        (empty, (0.0, 0.0, above, 0.0, 0.0), (far, left, 0.0, right, 0.0), (0.0, 0.0, below, 0.0, 0.0), empty)
        for _, above, below, left, right, far in rows
    )
    return tuple(row[0] for row in rows), kernels


class NLPD(Metric):
    """The normalized Laplacian pyramid distance of Laparra, Ballé, Berardino and Simoncelli (2016).

    Each level `z` of both images' Laplacian pyramids becomes `z / (sigma + conv2d(|z|, weights))`.
    The score is the mean over levels of the RMS difference. With the defaults it equals the
    authors' MATLAB program on unrounded luma, at every image size.

    Args:
        levels: Depth of the pyramid, the low-pass residual included.
        color: `"luma"` (the paper, and `None`) is blind to colour. Train on colour images with
            `"ycbcr"`. `"channels"` treats any number of channels alike.
        normalize: `False` compares the plain pyramids.
        learnable: Learn offsets from the four kinds of weights below.
        sigmas: One positive constant a level. By default the published ones.
        neighbor_weights: Non-negative, `(levels, 5, 5)`, with centres of 0. By default the published ones.
        level_weights: Positive weights of the mean over levels. By default equal.
        chroma_weight: How much Cb and Cr count beside Y, for `color="ycbcr"`.
        reduction: See `Metric`.
        data_range: See `Metric`.

    Examples:
        >>> target = torch.full((2, 3, 32, 32), 0.5)
        >>> NLPD(color="ycbcr", reduction="none")(target + 0.1, target).shape
        torch.Size([2])
    """

    _option_names = (
        "levels",
        "color",
        "normalize",
        "learnable",
        "sigmas",
        "neighbor_weights",
        "level_weights",
        "chroma_weight",
    )

    def __init__(
        self,
        *,
        levels: int = 6,
        color: Color = None,
        normalize: bool = True,
        learnable: bool = False,
        sigmas: Sequence[float] | Tensor | None = None,
        neighbor_weights: Sequence[Sequence[Sequence[float]]] | Tensor | None = None,
        level_weights: Sequence[float] | Tensor | None = None,
        chroma_weight: float = 0.25,
        reduction: Reduction = "mean",
        data_range: DataRange = None,
    ) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        self.levels = levels = _options.integer("levels", levels, at_least=1)
        self.color = _options.choice("color", color, (None, "luma", "ycbcr", "channels"))
        self.normalize = _options.flag("normalize", normalize)
        self.learnable = _options.flag("learnable", learnable)
        self.chroma_weight = _options.number("chroma_weight", chroma_weight, above=0)
        self.sigmas = self.neighbor_weights = self.level_weights = None
        if sigmas is not None:
            self.sigmas = _options.numbers("sigmas", sigmas, (levels,), above=0)
        if level_weights is not None:
            self.level_weights = _options.numbers("level_weights", level_weights, (levels,), above=0)
        if neighbor_weights is not None:
            self.neighbor_weights = _options.numbers(
                "neighbor_weights", neighbor_weights, (levels, 5, 5), at_least=0
            )
            if any(kernel[2][2] != 0 for kernel in self.neighbor_weights):
                raise ValueError("the centre of each 5×5 in neighbor_weights must be 0; got one that is not")
        published_sigmas, published_kernels = _published(levels)
        self._sigmas = self.sigmas or published_sigmas
        self._kernels = self.neighbor_weights or published_kernels
        self._frozen_normalizers = list(zip(self._sigmas, map(trimmed, self._kernels), strict=True))

        if learnable:
            self.level_offsets = learned.offsets(levels)
            if normalize:
                self.sigma_offsets = learned.offsets(levels)
                self.neighbor_offsets = learned.offsets(levels, 5, 5)
            if color == "ycbcr":
                self.chroma_offset = learned.offsets()

    def pyramid(self, image: Tensor) -> list[Tensor]:
        """The representation that the metric compares: one `(*, planes, h, w)` a level, fine to coarse."""
        inputs.check_image("image", image)
        self._check_channels(image)
        image = inputs.to_unit_range(image, self.data_range, inputs.working_type(image))
        with without_autocast(image.device):
            levels = zip(self._bands(image), self._normalizers(image), strict=True)
            return [(normalize(z, *n) if self.normalize else z).contiguous() for z, n in levels]

    def _score(self, prediction: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        squares = []
        for level, difference in enumerate(self._differences(prediction, target)):
            if level and weight is not None:
                weight = reduce(weight)
            squares.append(mean_square(difference, weight))
        planes = torch.stack(squares, -2)
        return (root((planes * self._plane_weights(planes)).sum(-1)) * self._level_shares(planes)).sum(-1)

    def _map(self, prediction: Tensor, target: Tensor) -> Tensor:
        rows, columns = (torch.arange(size, device=target.device) for size in target.shape[-2:])
        maps = []
        for difference in self._differences(prediction, target):
            planes = difference.square().movedim(-3, -1)
            square = (planes * self._plane_weights(planes)).sum(-1)
            enlarged = square.index_select(-2, rows).index_select(-1, columns)
            maps.append(with_mean(enlarged, root(square.mean((-2, -1)))))
            rows, columns = rows // 2, columns // 2
        return weighted_sum(list(zip(self._level_shares(target).unbind(), maps, strict=True)))

    def _differences(self, prediction: Tensor, target: Tensor) -> list[Tensor]:
        levels = zip(self._bands(prediction), self._bands(target), self._normalizers(target), strict=True)
        if not self.normalize:
            return [y - x for y, x, _ in levels]
        return [normalized_difference(y, x, *normalizer) for y, x, normalizer in levels]

    def _bands(self, image: Tensor) -> tuple[Tensor, ...]:
        if self.color != "channels" and image.shape[-3] == 3:
            image = colour.ycbcr(image) if self.color == "ycbcr" else colour.luma(image)
        return laplacian_pyramid(image, self.levels)

    def _normalizers(self, like: Tensor) -> list[tuple[Any, Any]]:
        """Each level's sigma and neighbour weights."""
        if not (self.learnable and self.normalize):
            return self._frozen_normalizers
        sigmas = learned.positive(self._sigmas, self.sigma_offsets, like)
        kernels = learned.non_negative(self._kernels, self.neighbor_offsets, like) * constant(
            _OFF_CENTRE, like
        )
        return list(zip(sigmas.unbind(), kernels.unbind(), strict=True))

    def _level_shares(self, like: Tensor) -> Tensor:
        start = self.level_weights or (1.0,) * self.levels
        weights = (
            learned.positive(start, self.level_offsets, like) if self.learnable else constant(start, like)
        )
        return weights / weights.sum()

    def _chroma(self, like: Tensor) -> Tensor:
        if self.learnable and self.color == "ycbcr":
            return learned.positive(self.chroma_weight, self.chroma_offset, like)
        return constant(self.chroma_weight, like)

    def _plane_weights(self, planes_last: Tensor) -> Tensor | float:
        count = planes_last.shape[-1]
        if self.color != "ycbcr":
            return 1 / count
        return F.pad(self._chroma(planes_last).square().expand(2), (1, 0), value=1.0)[:count]

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        if not self.learnable:
            return {}
        options: dict[str, Any] = {
            "level_weights": self._level_shares(like) * self.levels,
            "chroma_weight": self._chroma(like).item(),
        }
        if self.normalize:
            options["sigmas"], options["neighbor_weights"] = zip(*self._normalizers(like), strict=True)
        return options

    def _check_channels(self, image: Tensor) -> None:
        if self.color != "channels":
            super()._check_channels(image)

    def _likely_mistakes(self, prediction: Tensor, target: Tensor) -> list[str]:
        mistakes = super()._likely_mistakes(prediction, target)
        if self.color is None and prediction.shape[-3] == 3 and needs_gradient(prediction):
            mistakes.append(
                'color is unset, so training sees only luma and leaves colour errors in. Pass color="ycbcr" '
                'to train on colour, or color="luma" to keep the metric of the paper.'
            )
        return mistakes
