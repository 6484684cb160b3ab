"""Measure a metric's scores, and their slopes to its offsets, on all rated pairs."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from .._files.database import Database
from .._metrics.base import Metric
from .._metrics.nlpd import NLPD
from .._metrics.texture_nlpd import TextureNLPD
from .._ops import learned
from .._scoring.choices import named_metrics
from .._scoring.prefetch import Failure, Loader
from .._support.terminal import track
from .validation import Evidence

_SMALLEST_SCORE = 1e-12  # identical pairs score 0, which has no logarithm


class Learner:
    """A learnable copy of a metric, with the offsets to tune as one vector."""

    _fixed: tuple[str, ...] = ("neighbor_offsets",)  # too many for the ratings that exist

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
        for name, offsets in self.metric.named_parameters():
            offsets.requires_grad_(not name.endswith(self._fixed))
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
        """At each of several offsets, in one pass that keeps no image."""
        found = np.zeros((len(points), len(self.pairs), 1 + len(self.zeros)))
        order = sorted(range(len(self.pairs)), key=lambda index: self.pairs[index].target)
        items = Loader(self.device, [self.reading])(self.pairs[index] for index in order)
        for item, index in zip(track(items, label, len(order), self.progress), order, strict=True):
            if isinstance(item, Failure):
                raise ValueError(item.cause)
            prediction, target = item.predictions[self.reading], item.targets[self.reading]
            if item.pair.target not in self._scenes:
                # By the pixels, because databases share scenes and a copy must not validate its original.
                self._scenes[item.pair.target] = int.from_bytes(
                    hashlib.sha1(target.numpy().data, usedforsecurity=False).digest()[:7], "big"
                )
            prediction, target = prediction.to(self.device), target.to(self.device)
            for point, results in zip(points, found, strict=True):
                self._move_to(point)
                value = (self.metric(prediction, target) + _SMALLEST_SCORE).log()
                results[index] = torch.cat(
                    [value.detach()[None], *torch.autograd.grad(value, self.offsets)]
                ).tolist()
        databases = np.repeat(
            np.arange(len(self.databases)), [len(database.pairs) for database in self.databases]
        )
        labels = [
            f"{n} {group}" for n, database in enumerate(self.databases) for group in database.comparable
        ]
        ratings = (
            np.concatenate([database.badness for database in self.databases]),
            databases,
            np.unique(labels, return_inverse=True)[1],
            np.array([self._scenes[pair.target] for pair in self.pairs]),
            np.array([database.are_votes for database in self.databases])[databases],
        )
        return [Evidence(results[:, 0], results[:, 1:], *ratings) for results in found]


class TextureLearner(Learner):
    """With its divisors fixed, TextureNLPD is a short formula of a few terms, so images are read once."""

    _fixed = ("neighbor_offsets", "sigma_offsets")
    _at_start: Evidence | None = None

    def measure(self, points: list[np.ndarray], label: str) -> list[Evidence]:
        self._at_start = self._at_start or super().measure([self.zeros], label)[0]
        return [self._moved(self._at_start, point) for point in points]

    @torch.enable_grad()
    def _moved(self, start: Evidence, point: np.ndarray) -> Evidence:
        sizes = [offsets.numel() for offsets in self.offsets]
        shares = torch.from_numpy(np.divide(self.metric.level_weights, sum(self.metric.level_weights)))
        # The slopes at the start tell the score's parts: each term, each level's r^β, and chroma's share.
        (terms, of_levels, of_chroma), beta = (
            torch.from_numpy(start.slopes).split(sizes, 1),
            self.metric.level_exponent,
        )
        first_stage = (1 - terms.sum(1, keepdim=True)).clamp(min=_SMALLEST_SCORE)
        powers = (1 + beta * of_levels / (shares * first_stage)).clamp(min=_SMALLEST_SCORE)
        chroma = (of_chroma / (shares * first_stage * powers)).clamp(0, 1)

        offsets = torch.from_numpy(point).repeat(len(terms), 1).requires_grad_()
        for_terms, for_levels, for_chroma = learned.positive(offsets.new_ones(()), offsets).split(sizes, 1)
        weights, powers = shares * for_levels, powers * (1 + chroma * (for_chroma**2 - 1)) ** (beta / 2)
        pooled = ((weights * powers).sum(1) / weights.sum(1)) ** (1 / beta)
        changes = ((terms * for_terms).sum(1) + first_stage[:, 0] * pooled).log()
        slopes = torch.autograd.grad(changes.sum(), offsets)[0]
        return replace(start, logs=start.logs + changes.detach().numpy(), slopes=slopes.numpy())


def learner_for(start: Metric, *arguments: Any) -> Learner:
    return (TextureLearner if isinstance(start, TextureNLPD) else Learner)(start, *arguments)
