"""Fine-tune a learnable metric on human ratings."""

import hashlib
import logging
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from .. import _options
from .._agreement.report import score_all
from .._atomic import check_writable
from .._files.ratings import Database, read_ratings
from .._metrics.base import Metric
from .._metrics.nlpd import NLPD
from .._options import PathLike
from .._scoring.choices import named_metrics, parse_metric, pick_device
from .._scoring.prefetch import Failure, Loader
from .._terminal import track
from .validation import Evidence, best_step, merit

log = logging.getLogger(__name__)

_SMALLEST_SCORE = 1e-12  # identical pairs score 0, which has no logarithm
_STRENGTHS = (0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
_AS_GOOD = 0.002  # Spearman correlations this close count as equal


class Tuning(NamedTuple):
    """What `tune` found.

    Attributes:
        metric: The tuned metric, frozen.
        before: For each database, Spearman's correlation with the starting weights.
        after: The same, with every scene scored by weights that were tuned without it.
        strength: How hard the weights were held to their start. Infinity means that they stayed there.
        helped: Whether the weights moved, and the mean of `after` is above that of `before`.
    """

    metric: Metric
    before: dict[str, float]
    after: dict[str, float]
    strength: float
    helped: bool


def tune(
    ratings: PathLike | Sequence[PathLike],
    metric: str | Metric = "nlpd",
    *,
    output: PathLike | None = None,
    strength: float | None = None,
    folds: int = 5,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> Tuning:
    """Tune a metric's weights, so that it ranks the pairs of each database more as people did.

    NLPD's sigma, weight and chroma weight at each level are tuned, but not its neighbour weights. For
    the other metrics, all that is learnable is. Each step follows gradients of the metric itself.

    Args:
        ratings: One database or several, each as for `correlate`, and each on its own scale.
        metric: A name as for `-m`, or a module, which is left unchanged.
        output: A JSON file to save the result in.
        strength: The penalty on squared offsets. By default it is chosen by cross-validation.
        folds: Into how many parts the scenes are split for validation.
        seed: Of that split.
        device: By default the best one present.
        progress: Show progress bars on standard error.
    """
    _options.integer("folds", folds, at_least=2)
    _options.integer("seed", seed, at_least=0)
    if strength is not None:
        _options.number("strength", strength, above=0)
    start = metric if isinstance(metric, Metric) else parse_metric(os.fspath(metric))
    paths = (
        [Path(ratings)]
        if isinstance(ratings, (str, os.PathLike))
        else list(dict.fromkeys(map(Path, ratings)))
    )
    if output is not None:
        check_writable(Path(output), inputs=paths)
    learner = _Learner(start, [read_ratings(path) for path in paths], pick_device(device), progress)
    (at_start,) = learner.measure([learner.zeros], "Measuring")
    if len(set(at_start.scenes)) < 2:
        raise ValueError("tuning needs two scenes or more, to validate on one that it was not tuned on")
    if np.ptp(at_start.logs) == 0:
        raise ValueError("the scores are constant, so there is nothing to tune")

    # One fit without each part, to validate by, and one on everything. They share each pass over the images.
    parts = at_start.folds(folds, seed)
    fits = [_Fit(~part, at_start) for part in (*parts, np.zeros_like(parts[0]))]
    evidence = [at_start] * len(fits)
    for done, pull in enumerate(_STRENGTHS if strength is None else [strength] * len(_STRENGTHS), 1):
        for fit, measured in zip(fits, evidence, strict=True):
            fit.advance(measured, pull, seed, folds if strength is None else None)
            if done == len(_STRENGTHS) and strength is None:
                fit.go_back_to_best()
        evidence = learner.measure([fit.offsets for fit in fits], f"Tuning {done}/{len(_STRENGTHS)}")
    for fit, measured in zip(fits, evidence, strict=True):
        fit.advance(measured, fit.strength, seed)

    *rivals, tuned = (learner.frozen_with(fit.offsets) for fit in fits)
    columns = named_metrics({f"fold {i}": rival for i, rival in enumerate(rivals, 1)}, learner.device)
    columns = {name: column._replace(reading=learner.reading) for name, column in columns.items()}
    scores = score_all(learner.pairs, columns, learner.device, progress)
    before, after = (
        at_start.agreement(at_start.logs),
        at_start.held_out_agreement(parts, list(scores.values())),
    )
    chosen = fits[-1].strength
    tuned.reduction, tuned.data_range = start.reduction, start.data_range
    if output is not None:
        tuned.save(output)
    helped = bool(math.isfinite(chosen) and after.mean() > before.mean())
    if not helped:
        log.warning("tuning did not help on the validation scenes; keep the metric that you started from")
    by_name = [dict(zip(map(str, paths), figures.tolist(), strict=True)) for figures in (before, after)]
    return Tuning(tuned, by_name[0], by_name[1], chosen, helped)


class _Fit:
    """Offsets that are fitted to some of the pairs, under an ever weaker pull to the start."""

    def __init__(self, pairs: np.ndarray, at_start: Evidence) -> None:
        self.pairs, self.strength, self.offsets = pairs, math.inf, np.zeros(at_start.slopes.shape[1])
        self._passed = [(at_start[pairs].agreement(at_start.logs[pairs]).mean(), self.strength, self.offsets)]

    def advance(self, evidence: Evidence, strength: float, seed: int, folds: int | None = None) -> None:
        """By evidence from the present offsets. With `folds`, the strength is cross-validated too."""
        if math.isinf(strength):
            return
        moved = self.offsets + best_step(evidence[self.pairs], self.offsets, strength, seed)
        if folds:
            self._passed.append(
                (merit(evidence[self.pairs], self.offsets, strength, folds, seed), strength, moved)
            )
        self.strength, self.offsets = strength, moved

    def go_back_to_best(self) -> None:
        """To the strongest pull that did about as well as any."""
        enough = max(value for value, *_ in self._passed) - _AS_GOOD
        _, self.strength, self.offsets = next(entry for entry in self._passed if entry[0] >= enough)


class _Learner:
    """A learnable copy of a metric, with the offsets to tune as one vector."""

    def __init__(
        self, start: Metric, databases: list[Database], device: torch.device, progress: bool
    ) -> None:
        if "learnable" not in start.option_names:
            raise ValueError(f"{type(start).__name__} has no weights to tune; use nlpd, adaptive or weber")
        frozen, options = start._rebuilt(learnable=False), dict[str, Any]()
        if isinstance(frozen, NLPD) and frozen.color == "ycbcr":
            options["chroma_weight"] = np.broadcast_to(frozen.chroma_weight, frozen.levels)
        learnable = frozen._rebuilt(learnable=True, **options)
        self.metric: Any
        self.metric, self.reading = named_metrics(learnable, device).popitem()[1]
        for name, offsets in self.metric.named_parameters():
            offsets.requires_grad_(name != "neighbor_offsets")  # too many for the ratings that exist
        self.offsets = [offsets for offsets in self.metric.parameters() if offsets.requires_grad]
        self.zeros = np.zeros(sum(offsets.numel() for offsets in self.offsets))
        self.databases, self.device, self.progress = databases, device, progress
        self.pairs = [pair for database in databases for pair in database.pairs]
        self._scenes: dict[str, str] = {}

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
                self._scenes[item.pair.target] = hashlib.sha256(target.numpy().tobytes()).hexdigest()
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
        )
        return [Evidence(results[:, 0], results[:, 1:], *ratings) for results in found]
