"""Fine-tune a learnable metric on human ratings and votes."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from ..files import outputs
from ..files.database import Database
from ..files.images import Range
from ..files.ratings import read_ratings
from ..losses.base import Metric
from ..ops import checks
from ..ops.checks import PathLike
from . import bounds, statistics, weight_changes
from .choices import as_measure, files_of, parse_metric
from .learners import Learner, frozen_start, learner_for
from .options import Options
from .terminal import track
from .trial import Trial, tried
from .validation import FREE, Bounds, Evidence, best_step, merit

log = logging.getLogger(__name__)

_STRENGTHS = (0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
_AS_GOOD = 0.002  # Spearman correlations this close count as equal

Purpose = Literal["training", "scoring"]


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


class Details(NamedTuple):
    """What the command shows beside the `Tuning`."""

    changes: list[weight_changes.Change]
    votes: dict[str, Any]
    trial: Trial | None


class Search(NamedTuple):
    strength: float | None = None
    folds: int = 5
    seed: int = 0
    has_trial: bool = True


def tune(
    ratings: PathLike | Sequence[PathLike],
    metric: str | Metric = "nlpd",
    *,
    purpose: Purpose | None = None,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    data_range: Range = None,
    to_srgb: bool | None = None,
    strength: float | None = None,
    folds: int = 5,
    seed: int = 0,
    trial: bool = True,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> Tuning:
    """Tune a metric's weights, so that it ranks the pairs of each database more as people did.

    NLPD's sigma, weight and chroma weight at each level are tuned, but not its neighbour weights. So are
    TextureNLPD's weights, but no sigma. For the other metrics, all that is learnable is.

    Args:
        ratings: One database or several, each as for `correlate`, and each on its own scale.
        metric: A module, which is left unchanged, or a name as for `-m`. By default `"nlpd"`. A bare name
            means the loss, unless the purpose is `"scoring"`.
        purpose: `"training"` keeps the weights within bounds, the guards against artefacts at least as
            strong, and the gradient as long. `"scoring"` is a free fit, which may ruin training. The default
            is `"training"`, unless the metric is an evaluation preset or was tuned for scoring.
        output: A JSON file to save the result in.
        plot: A picture file for each weight before and after.
        columns: The tables' own names for their columns, as for `correlate`.
        data_range: The stored value of white, or `(black, white)`. By default that of each file's depth.
        to_srgb: As for `score`. By default a pair whose colour spaces differ is refused.
        strength: The penalty on squared offsets. By default it is chosen by cross-validation.
        folds: The number of parts into which the scenes are split for validation. By default 5.
        seed: The seed of that split. By default 0.
        trial: Whether a loss for training is tried on a tiny denoiser, and moved back towards its start if it
            fails. By default it is.
        device: The device to compute on. By default the best one present.
        progress: Show progress bars on standard error.

    Raises:
        ValueError: The ratings have only one scene, are constant, or contradict each other throughout.

    Examples:
        >>> loss = tune("ratings.csv", "texture-nlpd", output="weights.json").metric  # doctest: +SKIP
    """
    search = Search(strength, folds, seed, trial)
    options = Options(data_range=data_range, to_srgb=to_srgb, device=device, progress=progress)
    return tune_in_full(ratings, metric, purpose, search, output, plot, columns, options)[0]


def tune_in_full(
    ratings: PathLike | Sequence[PathLike],
    metric: str | Metric,
    purpose: str | None,
    search: Search,
    output: PathLike | None,
    plot: PathLike | None,
    columns: Mapping[str, str] | None,
    options: Options,
) -> tuple[Tuning, Details]:
    """Programs unpack `Tuning`, so it cannot gain fields."""
    checks.integer("folds", search.folds, at_least=2)
    checks.integer("seed", search.seed, at_least=0)
    if search.strength is not None:
        checks.number("strength", search.strength, above=0)
    start, purpose = _start_and_purpose(
        metric, checks.choice("purpose", purpose, (None, "training", "scoring"))
    )
    paths = list(dict.fromkeys(map(Path, [ratings] if isinstance(ratings, (str, os.PathLike)) else ratings)))
    databases = [_informative(read_ratings(path, columns), path) for path in paths]
    outputs.check_weights_and_plot(
        output, plot, [*files_of([metric]), *(f for each in databases for f in each.files)]
    )
    learner = learner_for(start, databases, options)
    (at_start,) = learner.measure([np.zeros(len(learner.names))], "Measuring")
    if len(set(at_start.scenes)) < 2:
        raise ValueError("tuning needs two scenes or more, to validate on one that it was not tuned on")
    if np.ptp(at_start.logs) == 0:
        raise ValueError("the scores are constant, so there is nothing to tune")

    parts = at_start.folds(search.folds, search.seed)
    *for_validation, whole = _fits(
        learner, at_start, parts, search, bounds.for_training(learner) if purpose == "training" else FREE
    )
    points, trial, share = [fit.offsets for fit in for_validation], None, 1.0
    if purpose == "training":

        def at_share(share: float) -> Metric:
            return bounds.with_same_gradient(learner, start, share * whole.offsets)[0]

        if search.has_trial and whole.offsets.any():
            trial = tried(at_share, start, learner.crops.stacked(), options.progress)
        share = trial.share if trial else 1
        tuned, points = (
            at_share(share),
            [bounds.with_same_gradient(learner, start, share * each)[1] for each in points],
        )
    else:
        tuned = learner.frozen_with(whole.offsets)
    tuned.reduction, tuned.data_range, tuned.purpose = start.reduction, start.data_range, purpose

    held_out = at_start.held_out(parts, [each.logs for each in learner.measure(points, "Validating")])
    before, after = (
        dict(zip(map(str, paths), at_start.agreement(scores).tolist(), strict=True))
        for scores in (at_start.logs, held_out)
    )
    strength = whole.strength if share else math.inf
    helped = math.isfinite(strength) and sum(after.values()) > sum(before.values())
    if not helped:
        log.warning("tuning did not help on the validation scenes; keep the metric that you started from")
    votes = {
        str(path): _on_votes(at_start, held_out, n, search.seed)
        for n, path in enumerate(paths)
        if databases[n].are_votes
    }
    details = Details(weight_changes.changes(start, tuned), votes, trial)
    if output is not None:
        tuned.save(output)
    if plot is not None:
        weight_changes.plot(details.changes, Path(plot))
    return Tuning(tuned, before, after, strength, helped), details


def _start_and_purpose(metric: str | Metric, purpose: str | None) -> tuple[Metric, str]:
    if not isinstance(metric, Metric):
        metric = parse_metric(as_measure(os.fspath(metric)) if purpose == "scoring" else os.fspath(metric))
    evaluates = str(getattr(metric, "preset", "")).startswith("score")
    return frozen_start(metric), purpose or metric.purpose or ("scoring" if evaluates else "training")


def _informative(database: Database, path: Path) -> Database:
    """Refuse ratings from which no order follows."""
    if database.are_votes:
        if np.allclose(database.ratings, 0.5):
            raise ValueError(
                f"{path}: the votes contradict each other or are all ties, so neither image is ever preferred"
            )
        return database
    rated: dict[str, dict[Any, list[float]]] = {}
    for group, pair, rating in zip(database.comparable, database.pairs, database.ratings, strict=True):
        rated.setdefault(group, {}).setdefault(pair, []).append(rating)
    if all(np.ptp([np.mean(each) for each in pairs.values()]) < 1e-12 for pairs in rated.values()):
        raise ValueError(f"{path}: the ratings that can be compared are constant, or contradict each other")
    return database


def _fits(
    learner: Learner, at_start: Evidence, parts: list[np.ndarray], search: Search, limits: Bounds
) -> list["_Fit"]:
    """Return one fit without each part, and one on everything. They share each pass over the images."""
    fits = [_Fit(~part, at_start, limits) for part in (*parts, np.zeros_like(parts[0]))]
    evidence, is_free, rounds = [at_start] * len(fits), search.strength is None, len(_STRENGTHS)
    for done, pull in enumerate(_STRENGTHS, 1):
        for fit, measured in track(
            zip(fits, evidence, strict=True), f"Fitting {done}/{rounds}", len(fits), learner.options.progress
        ):
            fit.advance(measured, search.strength or pull, search.seed, search.folds if is_free else None)
            if done == rounds and is_free:
                fit.go_back_to_best()
        evidence = learner.measure([fit.offsets for fit in fits], f"Tuning {done}/{rounds}")
    for fit, measured in zip(fits, evidence, strict=True):
        fit.advance(measured, fit.strength, search.seed)
    return fits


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

    def __init__(self, pairs: np.ndarray, at_start: Evidence, limits: Bounds) -> None:
        self.limits = limits
        self.pairs, self.strength, self.offsets = pairs, math.inf, np.zeros(at_start.slopes.shape[1])
        self._passed = [(at_start[pairs].agreement(at_start.logs[pairs]).mean(), self.strength, self.offsets)]

    def advance(self, evidence: Evidence, strength: float, seed: int, folds: int | None = None) -> None:
        """Take one step from the present offsets. With `folds`, the strength is cross-validated too."""
        if math.isinf(strength):
            return
        moved = self.offsets + best_step(evidence[self.pairs], self.offsets, strength, seed, self.limits)
        if folds:
            self._passed.append(
                (
                    merit(evidence[self.pairs], self.offsets, strength, folds, seed, self.limits),
                    strength,
                    moved,
                )
            )
        self.strength, self.offsets = strength, moved

    def go_back_to_best(self) -> None:
        """Return to the strongest penalty that did about as well as any."""
        enough = max(value for value, *_ in self._passed) - _AS_GOOD
        _, self.strength, self.offsets = next(entry for entry in self._passed if entry[0] >= enough)
