"""Fine-tune a learnable metric on human ratings."""

import hashlib
import logging
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .. import _options
from .._agreement.report import score_all
from .._atomic import check_writable
from .._files.pairs import Pair
from .._files.ratings import Database, read_ratings
from .._metrics.base import Metric
from .._options import PathLike
from .._scoring.choices import named_metrics, parse_metric, pick_device
from .._scoring.prefetch import Failure, Loader
from .._terminal import track
from .validation import Evidence, choose_strength, fit_offsets

log = logging.getLogger(__name__)

_SMALLEST_SCORE = 1e-12  # identical pairs score 0, which has no logarithm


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

    NLPD's level weights, sigmas and chroma weight are tuned, but not its neighbour weights. For
    the other metrics, all that is learnable is.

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
    learner = _Learner(start, pick_device(device))
    paths = (
        [Path(ratings)]
        if isinstance(ratings, (str, os.PathLike))
        else list(dict.fromkeys(map(Path, ratings)))
    )
    if output is not None:
        check_writable(Path(output), inputs=paths)
    databases = [read_ratings(path) for path in paths]
    pairs = [pair for database in databases for pair in database.pairs]
    evidence = _measure(learner, databases, pairs, progress)

    def tuned_on(training: Evidence) -> tuple[Metric, float]:
        chosen = strength or choose_strength(training, folds, seed)
        return learner.frozen_with(fit_offsets(training, chosen, seed)), chosen

    # Each fold chooses its own strength, and is scored by the real metric, not by the linear model.
    parts = evidence.folds(folds, seed)
    rivals = [tuned_on(evidence[~part])[0] for part in track(parts, "Tuning", len(parts), progress)]
    scorers = named_metrics({f"fold {i}": rival for i, rival in enumerate(rivals, 1)}, learner.device)
    scores = score_all(pairs, scorers, learner.device, progress)
    before, after = (
        evidence.agreement(evidence.logs),
        evidence.held_out_agreement(parts, list(scores.values())),
    )

    tuned, chosen = tuned_on(evidence)
    tuned.reduction, tuned.data_range = start.reduction, start.data_range
    if output is not None:
        tuned.save(output)
    helped = bool(math.isfinite(chosen) and after.mean() > before.mean())
    if not helped:
        log.warning("tuning did not help on the validation scenes; keep the metric that you started from")
    by_name = [dict(zip(map(str, paths), figures.tolist(), strict=True)) for figures in (before, after)]
    return Tuning(tuned, by_name[0], by_name[1], chosen, helped)


class _Learner:
    """A learnable copy of a metric, with the offsets to tune as one vector."""

    def __init__(self, start: Metric, device: torch.device) -> None:
        if "learnable" not in start.option_names:
            raise ValueError(f"{type(start).__name__} has no weights to tune; use nlpd, adaptive or weber")
        self.metric = start._rebuilt(learnable=True, reduction="mean", data_range=None).to(device)
        self.metric._looks_for_mistakes = False
        for name, offsets in self.metric.named_parameters():
            offsets.requires_grad_(name != "neighbor_offsets")  # too many for the ratings that exist
        self.offsets = [offsets for offsets in self.metric.parameters() if offsets.requires_grad]
        self.device = device

    def frozen_with(self, offsets: np.ndarray) -> Metric:
        values = torch.tensor(offsets, dtype=torch.float32, device=self.device)
        nn.utils.vector_to_parameters(values, self.offsets)
        return self.metric._rebuilt(learnable=False)

    def log_scores(self, pairs: Sequence[Pair]) -> Iterator[Tensor]:
        for item in Loader(self.device)(pairs):
            if isinstance(item, Failure):
                raise ValueError(item.cause)
            score = self.metric(item.prediction.to(self.device), item.target.to(self.device))
            yield (score + _SMALLEST_SCORE).log()


def _measure(learner: _Learner, databases: list[Database], pairs: list[Pair], progress: bool) -> Evidence:
    # By content, because databases share scenes and a copy must not validate its original.
    digests = {
        path: hashlib.sha256(Path(path).read_bytes()).hexdigest() for path in {pair.target for pair in pairs}
    }
    if len(set(digests.values())) < 2:
        raise ValueError("tuning needs two scenes or more, to validate on one that it was not tuned on")
    logs, slopes = [], []
    with torch.enable_grad():
        for value in track(learner.log_scores(pairs), "Measuring", len(pairs), progress):
            logs.append(value.item())
            slopes.append(nn.utils.parameters_to_vector(torch.autograd.grad(value, learner.offsets)).tolist())
    if np.ptp(logs) == 0:
        raise ValueError("the scores are constant, so there is nothing to tune")
    return Evidence(
        logs=np.array(logs),
        slopes=np.array(slopes),
        badness=np.concatenate([database.badness for database in databases]),
        databases=np.repeat(np.arange(len(databases)), [len(database.pairs) for database in databases]),
        scenes=np.array([digests[pair.target] for pair in pairs]),
    )
