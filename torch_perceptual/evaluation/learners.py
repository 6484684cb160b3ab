"""Measure a metric's scores, and their slopes to its offsets, on all rated pairs."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..files.database import Database
from ..losses import nlpd, terms
from ..losses.base import Metric
from ..losses.pyramid_loss import PyramidLoss
from ..losses.texture_nlpd import TextureNLPD
from ..ops import learned
from ..ops.settings import Weights
from .choices import named_metrics, pick_device
from .comparability import check_first_targets
from .loading import Failure, Loader
from .options import Options
from .terminal import track
from .trial import Crops
from .validation import Evidence

_SMALLEST_SCORE = 1e-12  # identical pairs score 0, which has no logarithm


class Learner:
    """A learnable copy of a metric, with the offsets to tune as one vector."""

    # Ratings are too few to tell the neighbour weights.
    _fixed: tuple[str, ...] = ("neighbor_offsets",)

    def __init__(self, start: Metric, databases: list[Database], options: Options) -> None:
        self.metric: Any
        device = pick_device(options.device)
        self.metric, self.reading, _ = named_metrics(
            start._rebuilt(learnable=True), device, options.reading
        ).popitem()[1]
        self.metric._guards_offsets = False
        for name, offsets in self.metric.named_parameters():
            offsets.requires_grad_(not name.endswith(self._fixed))
        self.offsets = {name: each for name, each in self.metric.named_parameters() if each.requires_grad}
        self.names = np.array([name for name, each in self.offsets.items() for _ in each])
        self.databases, self.device, self.options = databases, device, options
        self.pairs = [pair for database in databases for pair in database.pairs]
        check_first_targets(dict.fromkeys(x for _, x in self.pairs), [self.reading], options.max_pixels)
        self.crops = Crops()
        self._scenes: dict[str, int] = {}

    def frozen_with(self, offsets: np.ndarray) -> Metric:
        self._move_to(offsets)
        return self.metric._rebuilt(learnable=False)

    def _move_to(self, offsets: np.ndarray) -> None:
        nn.utils.vector_to_parameters(
            torch.tensor(offsets, dtype=torch.float32, device=self.device), self.offsets.values()
        )

    @torch.enable_grad()
    def measure(self, points: list[np.ndarray], label: str) -> list[Evidence]:
        """Measure the scores and slopes at each of several offsets, in one pass that keeps no image."""
        found = np.zeros((len(points), len(self.pairs), 1 + len(self.names)))
        for index, prediction, target in self._images(label):
            for point, results in zip(points, found, strict=True):
                self._move_to(point)
                value = (self.metric(prediction, target) + _SMALLEST_SCORE).log()
                results[index] = torch.cat(
                    [value[None], *torch.autograd.grad(value, list(self.offsets.values()))]
                ).tolist()
        return [self._evidence(results[:, 0], results[:, 1:]) for results in found]

    def _images(self, label: str) -> Iterator[tuple[int, Tensor, Tensor]]:
        order = sorted(range(len(self.pairs)), key=lambda index: self.pairs[index].target)
        items = Loader(self.device, [self.reading], self.options)(self.pairs[index] for index in order)
        for item, index in zip(track(items, label, len(order), self.options.progress), order, strict=True):
            if isinstance(item, Failure):
                raise ValueError(item.cause)
            prediction, target = item.predictions[self.reading], item.targets[self.reading]
            if item.pair.target not in self._scenes:
                # By the pixels, because databases share scenes and a copy must not validate its original.
                digest = hashlib.sha1(target.contiguous().numpy().data, usedforsecurity=False).digest()
                self.crops.add(target)
                self._scenes[item.pair.target] = int.from_bytes(digest[:7], "big")
            self.metric.check_channels(target)
            yield index, prediction.to(self.device), target.to(self.device)

    def _evidence(self, logs: np.ndarray, slopes: np.ndarray) -> Evidence:
        databases = np.repeat(
            np.arange(len(self.databases)), [len(database.pairs) for database in self.databases]
        )
        labels = [
            f"{n} {group}" for n, database in enumerate(self.databases) for group in database.comparable
        ]
        return Evidence(
            logs,
            slopes,
            np.concatenate([database.badness for database in self.databases]),
            databases,
            np.unique(labels, return_inverse=True)[1],
            np.array([self._scenes[pair.target] for pair in self.pairs]),
            np.array([database.are_votes for database in self.databases])[databases],
        )


class FormulaLearner(Learner):
    """With its divisors fixed, a pyramid loss is a short formula of a few means, so images are read once."""

    _fixed = ("neighbor_offsets", "sigma_offsets")
    _means: tuple[Tensor, Tensor, Weights] | None = None

    @torch.enable_grad()
    def measure(self, points: list[np.ndarray], label: str) -> list[Evidence]:
        self._means = self._means or self._measured_means(label)
        evidence = []
        for point in points:  # with a copy of it for each pair, one backward pass gives all their slopes
            copies = torch.from_numpy(point).repeat(len(self.pairs), 1).requires_grad_()
            logs = self._logs(copies, *self._means)
            evidence.append(
                self._evidence(logs.detach().numpy(), torch.autograd.grad(logs.sum(), copies)[0].numpy())
            )
        return evidence

    @torch.no_grad()
    def _measured_means(self, label: str) -> tuple[Tensor, Tensor, Weights]:
        """Return for every pair NLPD's mean squares and the other terms, and the starting weights."""
        self._move_to(np.zeros(len(self.names)))
        metric = self.metric
        weights = metric._weights(torch.empty(0, device=self.device))
        squares = torch.zeros(len(self.pairs), len(weights.sigmas), 3, device="cpu").double()
        others = torch.zeros(len(self.pairs), len(weights.term_weights) - 1, device="cpu").double()
        for index, *images in self._images(label):
            y, x, _ = metric._prepare(*images)
            analysis = terms.Analysis(y, x, None, weights, metric._form)
            first, *rest = terms.parts([term.function for term in metric._rows], analysis)
            squares[index] = first.means(analysis).cpu()
            for place, part in enumerate(rest):
                others[index, place] = part.pooled(analysis).cpu()
        return squares, others, Weights(*(each.cpu().double() for each in weights))

    def _logs(self, points: Tensor, squares: Tensor, others: Tensor, start: Weights) -> Tensor:
        pieces = learned.positive(points.new_ones(()), points).split(
            [len(each) for each in self.offsets.values()], -1
        )
        factors = dict(zip(self.offsets, pieces, strict=True))
        moved = start._replace(
            level_weights=start.level_weights * factors["level_offsets"],
            chroma_weights=start.chroma_weights * factors.get("chroma_offset", 1),
        )
        scores = start.term_weights[0] * nlpd.pooled(squares, moved, self.metric._form)
        scores = scores + (others * start.term_weights[1:] * factors.get("term_offsets", 1)).sum(-1)
        return (scores + _SMALLEST_SCORE).log()


def frozen_start(metric: Any) -> Metric:
    """Return the metric with its present weights as options, and with a chroma weight for each level."""
    if "learnable" not in metric.option_names:
        raise ValueError(
            f"{type(metric).__name__} has no weights to tune; use nlpd, texture-nlpd, adaptive or weber"
        )
    frozen = metric._rebuilt(learnable=False)
    if isinstance(frozen, PyramidLoss) and frozen.color == "ycbcr":
        frozen.chroma_weight = frozen._starts["chroma_weights"]
    return frozen


def learner_for(start: Metric, *arguments: Any) -> Learner:
    if not isinstance(start, TextureNLPD):
        return Learner(start, *arguments)
    has_formula = start.color == "ycbcr" and start._rows[0].function is nlpd.nlpd_term
    return (FormulaLearner if has_formula else _WithFixedDivisors)(start, *arguments)


class _WithFixedDivisors(Learner):
    _fixed = FormulaLearner._fixed
