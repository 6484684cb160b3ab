"""A loss of several terms: one analysis of both images, a table of terms, and their weighted sum."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..ops import colour
from ..ops.inputs import hide_masked
from ..ops.pooling import root, spatial_mean, with_mean, zero_if_identical
from ..ops.pyramid import enlarge, gaussian_pyramid, laplacian_pyramid
from ..ops.settings import Form, Weights

T = TypeVar("T")


def bands(image: Tensor, levels: int, color: str) -> list[Tensor]:
    """Return the Laplacian pyramid `z` of each of the image's planes."""
    if color != "channels" and image.shape[-3] == 3:
        image = colour.ycbcr(image) if color == "ycbcr" else colour.luma(image)
    return laplacian_pyramid(image, levels)


class Analysis:
    """What every term is computed from. Each part is built when a term first asks for it.

    Attributes:
        prediction: Images `(*, C, H, W)` on [0, 1].
        target: The same.
        y: The prediction's Laplacian pyramid from fine to coarse, as `(*, planes, h, w)`. Plane 0 is the
            luma.
        x: That of the target.
        error: The prediction minus the target.
    """

    def __init__(self, y: Tensor, x: Tensor, mask: Tensor | None, weights: Weights, form: Form) -> None:
        self.prediction, self.target = (
            hide_masked(y, x, mask) if mask is not None and form.hides_masked else (y, x)
        )
        self.weights, self.form = weights, form
        self._mask, self._levels = mask, weights.sigmas.shape[0]
        self._built: dict[str, Any] = {}

    @property
    def y(self) -> list[Tensor]:
        return self._once("y", lambda: bands(self.prediction, self._levels, self.form.color))

    @property
    def x(self) -> list[Tensor]:
        return self._once("x", lambda: bands(self.target, self._levels, self.form.color))

    @property
    def error(self) -> Tensor:
        return self._once("error", lambda: self.prediction - self.target)

    def luma(self, level: int) -> list[Tensor]:
        """Return plane 0 of a level of `y` and of `x`."""
        return self._once(
            f"luma {level}", lambda: [z[level][..., :1, :, :].contiguous() for z in (self.y, self.x)]
        )

    def mask(self, level: int) -> Tensor | None:
        if (mask := self._mask) is None or level == 0:
            return mask
        return self._once("mask", lambda: gaussian_pyramid(mask, self._levels))[level]

    def _once(self, name: str, build: Callable[[], T]) -> T:
        if name not in self._built:
            self._built[name] = build()
        return self._built[name]


class LocalError(NamedTuple):
    """What the function of a `Term` returns. The term's value is a root of its mean under the mask.

    Attributes:
        errors: Non-negative errors of shape `(*, 1, h, w)`.
        level: The level of the pyramid whose size they have. By default 0, which is the image's size.
        degree: The degree of the root. By default 1, which takes none.
    """

    errors: Tensor
    level: int = 0
    degree: int = 1

    def pooled(self, analysis: Analysis) -> Tensor:
        mean = spatial_mean(self.errors, analysis.mask(self.level))[..., 0]
        return mean if self.degree == 1 else root(mean, self.degree)

    def as_map(self, analysis: Analysis) -> Tensor:
        enlarged = enlarge(self.errors[..., 0, :, :], self.level, *analysis.target.shape[-2:])
        return with_mean(enlarged, self.pooled(analysis))


Function = Callable[[Analysis], Any]


class Term(NamedTuple):
    """One row in the `table` of `TextureNLPD` or `NLPD`.

    Attributes:
        name: Its key in the result of `terms()`.
        option: The option that holds its weight.
        function: It takes the `Analysis` of both images, and returns a `LocalError`. If the option holds a
            tuple of weights, it returns a list with one for each.
        default: The weight, unless the caller or the preset gives another.
        is_guard: Whether it guards against an artefact. Tuning for training then never weakens it.
        gain: A function of the metric, whose result multiplies the weight.
        needs: Options of which one must be above 0 for the term to exist. By default it always does.
    """

    name: str
    option: str
    function: Function
    default: float = 1.0
    is_guard: bool = False
    gain: Callable[[Any], float] | None = None
    needs: tuple[str, ...] = ()


FUSED: dict[str, Function] = {}
F = TypeVar("F", bound=Function)


def fused_as(name: str) -> Callable[[F], F]:
    """Mark a term's function as the one that the kernels compute under this name."""

    def mark(function: F) -> F:
        FUSED[name] = function
        return function

    return mark


def parts(functions: Iterable[Function], analysis: Analysis) -> list[Any]:
    results = [function(analysis) for function in functions]
    return [part for result in results for part in (result if isinstance(result, list) else [result])]


def unweighted(functions: Iterable[Function], analysis: Analysis) -> Tensor:
    """Return the value of each part of each term, as `(*, parts)`."""
    values = torch.broadcast_tensors(*[part.pooled(analysis) for part in parts(functions, analysis)])
    return zero_if_identical(torch.stack(values, -1), analysis.prediction, analysis.target)


def fused_terms(y: Tensor, x: Tensor, mask: Tensor | None, weights: Weights, form: Form) -> Tensor:
    """Return the `unweighted` terms that `form.terms` names. The kernels must equal this function."""
    names = form.terms.split()
    functions = [FUSED[name] for place, name in enumerate(names) if name not in names[:place]]
    return unweighted(functions, Analysis(y, x, mask, weights, form))


def weighted_map(functions: Iterable[Function], analysis: Analysis) -> Tensor:
    """Return the weighted sum of the terms' local errors, each rescaled so that its mean is the term."""
    maps = torch.broadcast_tensors(*[part.as_map(analysis) for part in parts(functions, analysis)])
    total = (torch.stack(maps, -1) * analysis.weights.term_weights).sum(-1)
    return zero_if_identical(total, analysis.prediction, analysis.target)
