"""Fine-tune a learnable metric on human ratings and votes."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .._agreement import statistics
from .._files.ratings import read_ratings
from .._metrics.base import Metric
from .._scoring.choices import files_of, parse_metric, pick_device
from .._support import checks
from .._support.atomic import check_writable
from .._support.checks import PathLike
from .._support.terminal import track
from .learners import learner_for
from .validation import Evidence, best_step, merit

log = logging.getLogger(__name__)

_STRENGTHS = (0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
_AS_GOOD = 0.002  # Spearman correlations this close count as equal


class Tuning(NamedTuple):
    """What `tune` found.

    Attributes:
        metric: The tuned metric, frozen.
        before: For each database, Spearman's correlation with the starting weights, or `two_afc` for votes.
        after: Those figures again, with every scene scored by weights that were tuned without it.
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
    columns: Mapping[str, str] | None = None,
    strength: float | None = None,
    folds: int = 5,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> Tuning:
    """Tune a metric's weights, so that it ranks the pairs of each database more as people did.

    NLPD's sigma, weight and chroma weight at each level are tuned, but not its neighbour weights. So are
    TextureNLPD's weights, but no sigma. For the other metrics, all that is learnable is.
    Each step follows gradients of the metric itself.

    Args:
        ratings: One database or several, each as for `correlate`, and each on its own scale.
        metric: A name as for `-m`, by default `"nlpd"`, or a module, which is left unchanged.
        output: A JSON file to save the result in.
        columns: The tables' own names for their columns, as for `correlate`.
        strength: The penalty on squared offsets. By default it is chosen by cross-validation.
        folds: The number of parts into which the scenes are split for validation. By default 5.
        seed: The seed of that split. By default 0.
        device: The device to compute on. By default the best one present.
        progress: Show progress bars on standard error.

    Examples:
        >>> metric = tune("ratings.csv", "nlpd", output="weights.json").metric  # doctest: +SKIP
    """
    return tune_in_full(ratings, metric, output, strength, folds, seed, device, progress, columns)[0]


def tune_in_full(
    ratings: PathLike | Sequence[PathLike],
    metric: str | Metric,
    output: PathLike | None,
    strength: float | None,
    folds: int,
    seed: int,
    device: str | torch.device | None,
    progress: bool,
    columns: Mapping[str, str] | None,
) -> tuple[Tuning, dict[str, Any]]:
    """Run `tune`, and also return figures on votes. Programs unpack `Tuning`, so it cannot gain fields."""
    checks.integer("folds", folds, at_least=2)
    checks.integer("seed", seed, at_least=0)
    if strength is not None:
        checks.number("strength", strength, above=0)
    start = metric if isinstance(metric, Metric) else parse_metric(os.fspath(metric))
    paths = (
        [Path(ratings)]
        if isinstance(ratings, (str, os.PathLike))
        else list(dict.fromkeys(map(Path, ratings)))
    )
    databases = [read_ratings(path, columns) for path in paths]
    if output is not None:
        check_writable(
            Path(output), inputs=[*files_of([metric]), *(file for each in databases for file in each.files)]
        )
    learner = learner_for(start, databases, pick_device(device), progress)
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
        for fit, measured in track(
            zip(fits, evidence, strict=True), f"Fitting {done}/{len(_STRENGTHS)}", len(fits), progress
        ):
            fit.advance(measured, pull, seed, folds if strength is None else None)
            if done == len(_STRENGTHS) and strength is None:
                fit.go_back_to_best()
        evidence = learner.measure([fit.offsets for fit in fits], f"Tuning {done}/{len(_STRENGTHS)}")
    for fit, measured in zip(fits, evidence, strict=True):
        fit.advance(measured, fit.strength, seed)

    tuned, rivals = (
        learner.frozen_with(fits[-1].offsets),
        learner.measure([fit.offsets for fit in fits[:-1]], "Validating"),
    )
    held_out = at_start.held_out(parts, [rival.logs for rival in rivals])
    before, after = at_start.agreement(at_start.logs), at_start.agreement(held_out)
    chosen = fits[-1].strength
    tuned.reduction, tuned.data_range = start.reduction, start.data_range
    if output is not None:
        tuned.save(output)
    helped = bool(math.isfinite(chosen) and after.mean() > before.mean())
    if not helped:
        log.warning("tuning did not help on the validation scenes; keep the metric that you started from")
    by_name = [dict(zip(map(str, paths), figures.tolist(), strict=True)) for figures in (before, after)]
    votes = {
        str(path): _on_votes(at_start, held_out, n, seed)
        for n, path in enumerate(paths)
        if learner.databases[n].are_votes
    }
    return Tuning(tuned, by_name[0], by_name[1], chosen, helped), votes


def _on_votes(
    evidence: Evidence, scores: np.ndarray, database: int, seed: int
) -> tuple[Any, dict[str, float]]:
    """Return the interval of `two_afc`, and its baselines."""
    a = np.flatnonzero(evidence.databases == database)[::2]
    matched = statistics.matched_shares(scores[a], scores[a + 1], evidence.badness[a])
    return statistics.mean_interval(matched, evidence.scenes[a], 1000, seed), statistics.baselines(
        evidence.badness[a]
    )


class _Fit:
    """Offsets that are fitted to some of the pairs, under an ever weaker pull to the start."""

    def __init__(self, pairs: np.ndarray, at_start: Evidence) -> None:
        self.pairs, self.strength, self.offsets = pairs, math.inf, np.zeros(at_start.slopes.shape[1])
        self._passed = [(at_start[pairs].agreement(at_start.logs[pairs]).mean(), self.strength, self.offsets)]

    def advance(self, evidence: Evidence, strength: float, seed: int, folds: int | None = None) -> None:
        """Take one step from the present offsets. With `folds`, the strength is cross-validated too."""
        if math.isinf(strength):
            return
        moved = self.offsets + best_step(evidence[self.pairs], self.offsets, strength, seed)
        if folds:
            self._passed.append(
                (merit(evidence[self.pairs], self.offsets, strength, folds, seed), strength, moved)
            )
        self.strength, self.offsets = strength, moved

    def go_back_to_best(self) -> None:
        """Return to the strongest penalty that did about as well as any."""
        enough = max(value for value, *_ in self._passed) - _AS_GOOD
        _, self.strength, self.offsets = next(entry for entry in self._passed if entry[0] >= enough)
