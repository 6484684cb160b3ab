"""Measure metrics against human ratings."""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import _options
from .._atomic import check_writable, replacing
from .._files.pairs import Pair
from .._files.ratings import Database, read_ratings
from .._options import PathLike
from .._scoring.batching import default_batch_pixels, score_in_batches
from .._scoring.choices import Metrics, Scorer, named_metrics, pick_device
from .._scoring.prefetch import Failure, Loader
from .._scoring.rounded_luma import with_rounded_luma
from .._terminal import track
from . import statistics

log = logging.getLogger(__name__)


def correlate(
    ratings: PathLike,
    metrics: Metrics = "nlpd",
    *,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    round_luma: bool = False,
    resamples: int = 1000,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> dict[str, dict[str, Any]]:
    """How well each metric agrees with people. Positive means larger distances go with worse ratings.

    Args:
        ratings: The folder of TID2008, TID2013, KADID-10k or LIVE, or a CSV with the columns
            `distorted`, `reference`, `mos` or `dmos`, and optionally `distortion`.
        metrics: As for `score`.
        output: A file for the report, as JSON.
        plot: A file for a scatter plot with the fitted curves.
        round_luma: As for `score`.
        resamples: Draws of scenes for the 95% intervals.
        seed: Of those draws.
        device: By default the best one present.
        progress: Show a progress bar on standard error.

    Returns:
        For each metric: `pearson`, `pearson_fitted`, `rmse_fitted`, `spearman` and `kendall`; the
        same under `intervals` and, for each type, under `by_distortion`; the `logistic` curve; and
        the numbers of `pairs` and `scenes`. A figure that is undefined is `None`.
    """
    _options.integer("resamples", resamples, at_least=0)
    _options.integer("seed", seed, at_least=0)
    chosen = pick_device(device)
    scorers = named_metrics(metrics, chosen)
    if output is not None:
        check_writable(Path(output), inputs=map(Path, [ratings, *scorers]))
    if plot is not None:
        from . import scatter_plot  # plotting is slow to import

        scatter_plot.check_path(Path(plot))
    database = read_ratings(Path(ratings))
    scores = score_all(
        database.pairs, with_rounded_luma(scorers) if round_luma else scorers, chosen, progress
    )
    if all(np.ptp(values) == 0 for values in scores.values()):
        raise ValueError(
            f"the scores of {', '.join(scores)} are constant, so they cannot correlate with anything"
        )
    report = {name: _report(name, values, database, resamples, seed) for name, values in scores.items()}
    if output is not None:
        with replacing(Path(output)) as temporary:
            temporary.write_text(json.dumps(report, indent=1) + "\n", encoding="utf-8")
    if plot is not None:
        scatter_plot.draw(scores, database, report, Path(plot))
    return report


def score_all(
    pairs: Sequence[Pair], scorers: Mapping[str, Scorer], device: torch.device, progress: bool
) -> dict[str, np.ndarray]:
    """Every pair or none: a figure from part of a database cannot be compared with published ones."""
    order = sorted(range(len(pairs)), key=lambda index: pairs[index].target)
    results = score_in_batches(
        Loader(device)(pairs[i] for i in order), scorers, device, default_batch_pixels(device)
    )
    scores = {name: np.zeros(len(pairs)) for name in scorers}
    causes = []
    for (_, result), index in zip(track(results, "Scoring", len(pairs), progress), order, strict=True):
        if isinstance(result, Failure):
            causes.append(result.cause)
        else:
            for name, values in scores.items():
                values[index] = result[name]
    if causes:
        raise ValueError(
            f"{len(causes)} pairs cannot be scored: {'; '.join(list(dict.fromkeys(causes))[:10])}"
        )
    return scores


def _report(name: str, scores: np.ndarray, database: Database, resamples: int, seed: int) -> dict[str, Any]:
    badness, scenes = database.badness, database.scenes
    curve = statistics.fit_logistic(scores, badness)
    if np.ptp(scores) == 0:
        log.error("%s: its scores are constant, so they cannot correlate with anything", name)
    elif curve is None:
        log.warning(
            "%s: the logistic fit failed on its %d different scores; the fitted figures are left out",
            name,
            len(set(scores)),
        )

    def measure(indices: np.ndarray) -> statistics.Statistics:
        return statistics.statistics(scores[indices], badness[indices], curve)

    types = np.array(database.distortions or [], dtype=str)
    groups = {str(kind): np.flatnonzero(types == kind) for kind in np.unique(types) if kind}
    sign = 1 if database.higher_is_worse else -1
    return {
        **measure(np.arange(len(scores))),
        "intervals": statistics.intervals(measure, scenes, resamples, seed),
        "by_distortion": {
            kind: {**measure(indices), "pairs": len(indices)} for kind, indices in groups.items()
        },
        "logistic": curve and curve._replace(b1=sign * curve.b1, b2=sign * curve.b2)._asdict(),
        "pairs": len(scores),
        "scenes": len(set(scenes)),
    }
