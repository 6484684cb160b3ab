"""How far tuning may move a loss that is to train.

Ratings constrain only the distortions that were rated, and training finds the others. So every weight stays
near its start, no guard against an artefact is weakened, and the gradient keeps its length.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ..losses.adaptive import AdaptiveDistortion
from ..losses.base import Metric
from ..losses.nlpd import NLPD
from ..losses.pyramid_loss import PyramidLoss
from .learners import Learner
from .trial import scale_for_same_gradient
from .validation import Bounds

# The least and the largest factor of each kind of weight.
_FACTORS = {
    "term_offsets": (1 / 2, 3),
    "level_offsets": (1 / 2, 3),
    "sigma_offsets": (1 / 1.5, 1.5),
    "chroma_offset": (1, 3),
    "tolerance_offsets": (1 / 1.4, 1.4),  # the score goes with the inverse square
}
_LEAST_OF_FINEST = 1.0  # that level is all that keeps noise out
# NLPD has no MSE term. If its finest level weakens, also beside the colour term, noise is left in the luma.
_LEAST_SHARE_OF_FINEST, _OF_FINEST_SIGMA, _MOST_OF_COLOUR = 0.75, 0.05, 1.15
_OF_WEBER = 0.25
_FINE_LEVELS = 2


def _offset(factor: float) -> float:
    return math.sinh(math.log(factor))


def _factors(offsets: np.ndarray) -> np.ndarray:
    return np.exp(np.arcsinh(offsets))


def _is_guard(learner: Learner) -> np.ndarray:
    found = np.zeros(len(learner.names), bool)
    if "term_offsets" in learner.offsets:
        rows = zip(learner.metric._rows, learner.metric._sizes, strict=True)
        found[learner.names == "term_offsets"] = [term.is_guard for term, size in rows for _ in range(size)][
            1:
        ]
    return found


def for_training(learner: Learner) -> Bounds:
    ranges = [
        map(_offset, _FACTORS[name]) if name in _FACTORS else (-_OF_WEBER, _OF_WEBER)
        for name in learner.names
    ]
    lowest, highest = np.array([list(each) for each in ranges]).T
    lowest[_is_guard(learner)] = 0
    lowest[np.flatnonzero(learner.names == "level_offsets")[:1]] = _offset(_LEAST_OF_FINEST)
    if isinstance(learner.metric, NLPD):
        finest = np.flatnonzero(learner.names == "sigma_offsets")[:1]
        lowest[finest], highest[finest] = -_OF_FINEST_SIGMA, _OF_FINEST_SIGMA
        highest[_is_guard(learner)] = _offset(_MOST_OF_COLOUR)
    if "weight_offsets" in learner.offsets:  # these are added to the weights
        weights = 1.0 if learner.metric.channel_weights is None else learner.metric.channel_weights
        for side in (lowest, highest):
            side[learner.names == "weight_offsets"] *= weights
    return lowest, highest


def with_same_gradient(learner: Learner, start: Metric, offsets: np.ndarray) -> tuple[Metric, np.ndarray]:
    """Return the loss at its start's scale, and the offsets that rank pairs as it does."""
    is_guard, levels = _is_guard(learner), np.flatnonzero(learner.names == "level_offsets")

    def raised(scale: float) -> np.ndarray:
        least = np.where(is_guard, _offset(1 / scale), -np.inf)
        if isinstance(learner.metric, NLPD) and len(levels) > 1:
            least[levels[0]] = _least_of_finest(learner.metric, offsets[levels], scale)
        if "chroma_offset" in learner.offsets:  # it keeps out colour noise only as far as its level counts
            before = np.array(learner.metric._starts["level_weights"])
            after = before * _factors(np.maximum(offsets, least)[levels])
            factors = before / before.sum() / (scale * after / after.sum())
            least[np.flatnonzero(learner.names == "chroma_offset")[:_FINE_LEVELS]] = list(
                map(_offset, factors[:_FINE_LEVELS])
            )
        return np.maximum(offsets, least)

    def at(scale: float) -> Metric:
        return scaled(learner.frozen_with(raised(scale)), scale, start)

    scale = scale_for_same_gradient(at, start, learner.crops.stacked()) if offsets.any() else 1
    return at(scale), raised(scale)


def _least_of_finest(metric: NLPD, offsets: np.ndarray, scale: float) -> float:
    """Return the offset at which the finest level keeps enough of its share in the scaled loss."""
    before = np.array(metric._starts["level_weights"])
    share = min(_LEAST_SHARE_OF_FINEST * before[0] / before.sum() / scale, 0.99)
    others = (before * _factors(offsets))[1:].sum()
    return _offset(share / (1 - share) * others / before[0])


def scaled(metric: Any, scale: float, start: Metric | None = None) -> Metric:
    """Return the metric times `scale`, except that no guard falls below its weight in `start`."""
    options: dict[str, Any] = {}
    if isinstance(metric, PyramidLoss):
        for term in metric._rows:
            least = getattr(start, term.option) if term.is_guard and start is not None else 0
            options[term.option] = np.maximum(
                np.multiply(getattr(metric, term.option), scale), least
            ).tolist()
    elif isinstance(metric, AdaptiveDistortion):
        factor = scale**-0.5
        invariances: Any = metric.invariances
        options["tolerance"] = factor * metric.tolerance
        options["invariances"] = [dataclasses.replace(i, tolerance=factor * i.tolerance) for i in invariances]
    else:
        options["channel_weights"] = np.multiply(metric.channel_weights, scale**metric.p).tolist()
    return metric._rebuilt(**options)
