"""Measure a metric's scores, and their slopes to its offsets, on all rated pairs."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._files.database import Database
from .._kernels.layout import Weights
from .._metrics import nlpd, texture_nlpd
from .._metrics.base import Metric
from .._metrics.nlpd import NLPD
from .._metrics.texture_nlpd import TextureNLPD
from .._metrics.texture_terms import means_and_terms
from .._ops import learned
from .._ops.interrupts import uninterrupted
from .._scoring.choices import named_metrics
from .._scoring.prefetch import Failure, Loader
from .._support.terminal import track
from .validation import Evidence

_SMALLEST_SCORE = 1e-12  # identical pairs score 0, which has no logarithm


class Learner:
    """A learnable copy of a metric, with the offsets to tune as one vector."""

    def __init__(
        self, start: Metric, databases: list[Database], device: torch.device, progress: bool
    ) -> None:
        if "learnable" not in start.option_names:
            raise ValueError(
                f"{type(start).__name__} has no weights to tune; use nlpd, texture-nlpd, adaptive or weber"
            )
        frozen, options = start._rebuilt(learnable=False), dict[str, Any]()
        stage = frozen.first_stage if isinstance(frozen, TextureNLPD) else frozen
        if isinstance(stage, NLPD) and stage.color == "ycbcr":
            options["chroma_weight"] = np.broadcast_to(stage.chroma_weight, stage.levels)
        learnable = frozen._rebuilt(learnable=True, **options)
        self.metric: Any
        self.metric, self.reading = named_metrics(learnable, device).popitem()[1]
        # Ratings are too few for the neighbour weights, and for the sigmas of TextureNLPD.
        fixed = ("neighbor_offsets", "sigma_offsets") if stage is not frozen else "neighbor_offsets"
        for name, offsets in self.metric.named_parameters():
            offsets.requires_grad_(not name.endswith(fixed))
        self.offsets = [offsets for offsets in self.metric.parameters() if offsets.requires_grad]
        self.zeros = np.zeros(sum(offsets.numel() for offsets in self.offsets))
        self.databases, self.device, self.progress = databases, device, progress
        self.pairs = [pair for database in databases for pair in database.pairs]
        self._scenes: dict[str, int] = {}

    def frozen_with(self, offsets: np.ndarray) -> Metric:
        self._move_to(offsets)
        return self.metric._rebuilt(learnable=False)

    def _move_to(self, offsets: np.ndarray) -> None:
        nn.utils.vector_to_parameters(
            torch.tensor(offsets, dtype=torch.float32, device=self.device), self.offsets
        )

    @torch.enable_grad()
    def measure(self, points: list[np.ndarray], label: str) -> list[Evidence]:
        """Measure the scores and slopes at each of several offsets, in one pass that keeps no image."""
        found = np.zeros((len(points), len(self.pairs), 1 + len(self.zeros)))
        for index, prediction, target in self._images(label):
            for point, results in zip(points, found, strict=True):
                self._move_to(point)
                value = (self.metric(prediction, target) + _SMALLEST_SCORE).log()
                results[index] = torch.cat([value[None], *torch.autograd.grad(value, self.offsets)]).tolist()
        return [self._evidence(results[:, 0], results[:, 1:]) for results in found]

    def _images(self, label: str) -> Iterator[tuple[int, Tensor, Tensor]]:
        order = sorted(range(len(self.pairs)), key=lambda index: self.pairs[index].target)
        items = Loader(self.device, [self.reading])(self.pairs[index] for index in order)
        for item, index in zip(track(items, label, len(order), self.progress), order, strict=True):
            if isinstance(item, Failure):
                raise ValueError(item.cause)
            prediction, target = item.predictions[self.reading], item.targets[self.reading]
            if item.pair.target not in self._scenes:
                # By the pixels, because databases share scenes and a copy must not validate its original.
                digest = hashlib.sha1(target.numpy().data, usedforsecurity=False).digest()
                self._scenes[item.pair.target] = int.from_bytes(digest[:7], "big")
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


class TextureLearner(Learner):
    """With its divisors fixed, TextureNLPD is a short formula of a few means, so images are read once."""

    _means: tuple[Tensor, Tensor] | None = None

    def measure(self, points: list[np.ndarray], label: str) -> list[Evidence]:
        self._means = self._means or self._measured_means(label)
        differentiate = uninterrupted()(torch.func.jacfwd(self._logs, has_aux=True))
        results = (differentiate(torch.from_numpy(point)) for point in points)
        return [self._evidence(logs.numpy(), slopes.numpy()) for slopes, logs in results]

    @torch.no_grad()
    def _measured_means(self, label: str) -> tuple[Tensor, Tensor]:
        """Return the first stage's mean squares, and the second stage's terms, of every pair."""
        self._move_to(self.zeros)
        weights, self._form = texture_nlpd.in_force(self.metric, torch.empty(0, device=self.device))
        self._start = Weights(*(values.cpu().double() for values in weights))
        first = torch.zeros(len(self.pairs), len(weights.sigmas), 3).double()  # grey images have no chroma
        second = torch.zeros(len(self.pairs), len(weights.term_weights) - 1).double()
        for index, *images in self._images(label):
            y, x, _ = self.metric._prepare(*images)
            means, terms = means_and_terms(y, x, None, weights, self._form)
            first[index, :, : means.shape[-1]], second[index] = means.cpu(), torch.stack(terms).cpu()
        return first, second

    def _logs(self, point: Tensor) -> tuple[Tensor, Tensor]:
        assert self._means is not None
        (first, second), start = self._means, self._start
        factors = learned.positive(point.new_ones(()), point)
        terms, levels, chroma = factors.split([offsets.numel() for offsets in self.offsets])
        moved = start._replace(
            level_weights=levels * start.level_weights, chroma_weights=chroma * start.chroma_weights
        )
        scores = nlpd.pooled(first, moved, self._form) + second @ (terms * start.term_weights[1:])
        logs = (scores + _SMALLEST_SCORE).log()
        return logs, logs


def learner_for(start: Metric, *arguments: Any) -> Learner:
    has_formula = isinstance(start, TextureNLPD) and start.color == "ycbcr"
    return (TextureLearner if has_formula else Learner)(start, *arguments)
