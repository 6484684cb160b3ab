"""Measure metrics against human ratings."""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..files import outputs
from ..files.database import Database
from ..files.images import Range
from ..files.pairs import Pair
from ..files.ratings import read_ratings
from ..limits import MAX_RESAMPLES
from ..ops import checks
from ..ops.checks import PathLike
from . import statistics
from .batching import score_in_batches
from .choices import Column, Metrics, files_of, named_metrics, pick_device, readings_of
from .comparability import check_first_targets
from .loading import Failure, Loader
from .options import Options
from .rounded_luma import with_rounded_luma
from .terminal import track

log = logging.getLogger(__name__)


def correlate(
    ratings: PathLike,
    metrics: Metrics = "nlpd",
    *,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    data_range: Range = None,
    to_srgb: bool | None = None,
    round_luma: bool = False,
    resamples: int = 1000,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> dict[str, dict[str, Any]]:
    """Measure how well each metric agrees with people. A positive correlation means that it agrees.

    Args:
        ratings: The folder of TID2008, TID2013, KADID-10k, LIVE, PIPAL or BAPPS, or a table. Its columns
            are `distorted`, `reference`, `mos` or `dmos`, and optionally `distortion` and `group`; with
            groups, each figure is found within every group, and then averaged. For votes between two
            images, they are `reference`, `a`, `b` and `share_preferring_b` or `choice`.
        metrics: Names as for `-m`, metric modules, or a dict from column names to either or to functions.
            By default `"nlpd"`.
        output: A file for the report, as JSON.
        plot: A file for a scatter plot with the fitted curves.
        columns: A table's own names for the columns above, such as `{"mos": "score"}`.
        data_range: The stored value of white, or `(black, white)`. By default that of each file's depth.
        to_srgb: As for `score`. By default a pair whose colour spaces differ is refused.
        round_luma: Whether to round luma to 8 bits for NLPD, as the authors' MATLAB program does.
        resamples: The number of draws of scenes for the 95% intervals. By default 1,000.
        seed: The seed of those draws. By default 0.
        device: The device to compute on. By default the best one present.
        progress: Show a progress bar on standard error.

    Returns:
        For each metric: `pearson`, `pearson_fitted`, `rmse_fitted`, `spearman` and `kendall`; the
        same under `intervals` and, for each type, under `by_distortion`; the `logistic` curve, or
        with groups `by_group`; the numbers of `pairs` and `scenes`; the `metric` with the options that its
        name implies; and the name of the file of `ratings`. A figure that is undefined is `None`. Votes give
        `two_afc` in place of those five, with the `baselines` of always choosing one side or the majority's;
        PIPAL gives all six.

    Examples:
        >>> correlate("tid2013", ["nlpd", "rmse"])["nlpd"]["spearman"]  # doctest: +SKIP
    """
    checks.integer("resamples", resamples, 0, MAX_RESAMPLES)
    checks.integer("seed", seed, at_least=0)
    chosen, options = pick_device(device), Options(data_range=data_range, to_srgb=to_srgb, progress=progress)
    scorers = named_metrics(metrics, chosen, options.reading)
    database = read_ratings(Path(ratings), columns)
    inputs = [*database.files, *files_of(metrics)]
    if plot is not None:
        outputs.check_picture(Path(plot), "plot", inputs)
    if output is not None:
        outputs.check_output(Path(output), "report", _is_report, inputs)
    outputs.check_different(output, plot)
    scores = score_all(database.pairs, with_rounded_luma(scorers) if round_luma else scorers, chosen, options)
    scores = {name: _finite(name, values) for name, values in scores.items()}
    if not database.are_votes and all(np.ptp(values) == 0 for values in scores.values()):
        raise ValueError(
            f"the scores of {', '.join(scores)} are constant, so they cannot correlate with anything"
        )
    report = {}
    for name, values in scores.items():
        arguments = values, scorers[name].higher_is_better, database, resamples, seed
        report[name] = _with_votes({} if database.are_votes else _report(name, *arguments), *arguments) | {
            "pairs": len(values),
            "scenes": len(set(database.scenes)),
            "ratings": database.source,
            "metric": scorers[name].meaning or name,
        }
    correlations: list[Any] = [figures.get("spearman") or 0 for figures in report.values()]
    if max(correlations) < -0.2:
        given, other = ("dmos", "mos") if database.higher_is_worse else ("mos", "dmos")
        log.warning(
            "every correlation is negative. The ratings were read as %s, in which higher is %s; "
            "if they run the other way, name their column %s, or pass --column %s=NAME",
            *(given, "worse" if database.higher_is_worse else "better", other, other),
        )
    if database.are_votes and all(_is_reversed(figures) for figures in report.values()):
        log.warning(
            "every metric disagrees with most votes. They were read as being for the better image; if they "
            "run the other way, swap the columns a and b, or pass --column a=b --column b=a"
        )
    if output is not None:
        outputs.save_text(json.dumps(report, indent=1) + "\n", Path(output))
    if plot is not None:
        from . import scatter_plot  # plotting is slow to import

        scatter_plot.draw(scores, database, report, Path(plot))
    return report


def _is_report(path: Path) -> bool:
    figures = json.loads(path.read_bytes()).values()
    return bool(figures) and all({"intervals", "by_distortion", "scenes"} <= each.keys() for each in figures)


def _is_reversed(figures: dict[str, Any]) -> bool:
    return bool(figures["two_afc"] < 0.45)


def score_all(
    pairs: Sequence[Pair], scorers: Mapping[str, Column], device: torch.device, options: Options
) -> dict[str, np.ndarray]:
    """Every pair or none: a figure from part of a database cannot be compared with published ones."""
    order = sorted(range(len(pairs)), key=lambda index: pairs[index].target)
    check_first_targets(
        dict.fromkeys(pair.target for pair in pairs), readings_of(scorers), options.max_pixels
    )
    results = score_in_batches(
        Loader(device, readings_of(scorers), options)(pairs[i] for i in order),
        scorers,
        device,
        len(pairs),
    )
    scores = {name: np.zeros(len(pairs)) for name in scorers}
    causes = []
    for (_, result), index in zip(
        track(results, "Scoring", len(pairs), options.progress), order, strict=True
    ):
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


def _finite(name: str, scores: np.ndarray) -> np.ndarray:
    if not (is_perfect := np.isinf(scores)).any():
        return scores
    log.warning("%s: %d identical pairs count as just better than the best other one", name, is_perfect.sum())
    return np.where(is_perfect, scores[~is_perfect].max(initial=0) + 1, scores)


def _report(
    name: str, scores: np.ndarray, higher_is_better: bool, database: Database, resamples: int, seed: int
) -> dict[str, Any]:
    distances, badness, labels = (
        -scores if higher_is_better else scores,
        database.badness,
        database.comparable,
    )
    groups = {str(label): np.flatnonzero(labels == label) for label in np.unique(labels)}
    curves = {
        label: statistics.fit_logistic(distances[rows], badness[rows]) for label, rows in groups.items()
    }
    if np.ptp(scores) == 0:
        log.error("%s: its scores are constant, so they cannot correlate with anything", name)
    elif not any(curves.values()):
        log.warning(
            "%s: the logistic fit failed on its %d different scores; the fitted figures are left out",
            name,
            len(set(scores)),
        )

    whole = {
        label: statistics.statistics(distances[rows], badness[rows], curves[label])
        for label, rows in groups.items()
    }

    def measure(indices: np.ndarray) -> statistics.Statistics:
        """A group counts as often as it was drawn."""
        figures, shares = [], []
        for label in np.unique(labels[indices]):
            rows = indices[labels[indices] == label]
            shares.append(len(rows) / len(groups[label]))
            is_whole = bool((np.bincount(rows, minlength=len(labels))[groups[label]] == shares[-1]).all())
            figures.append(
                whole[label]
                if is_whole
                else statistics.statistics(distances[rows], badness[rows], curves[label])
            )
        return statistics.averaged(figures, shares)

    def as_given(curve: statistics.Logistic | None) -> dict[str, float] | None:
        """Return the curve from the scores to the ratings, with the original sign of both."""
        if curve is None:
            return None
        b1, b2 = curve[:2] if database.higher_is_worse else (-curve.b1, -curve.b2)
        turned = (
            curve._replace(b1=b2, b2=b1, b3=-curve.b3) if higher_is_better else curve._replace(b1=b1, b2=b2)
        )
        return turned._asdict()

    types = np.array(database.distortions or [], dtype=str)
    kinds = {str(kind): np.flatnonzero(types == kind) for kind in np.unique(types) if kind}
    by_group = {
        label: {**whole[label], "logistic": as_given(curves[label]), "pairs": len(rows)}
        for label, rows in groups.items()
    }
    return {
        **measure(np.arange(len(scores))),
        "intervals": statistics.intervals(measure, database.scenes, resamples, seed),
        "by_distortion": {kind: {**measure(rows), "pairs": len(rows)} for kind, rows in kinds.items()},
        **(
            {"by_group": by_group, "logistic": None}
            if database.groups
            else {"logistic": as_given(curves[""])}
        ),
    }


def _with_votes(
    report: dict[str, Any],
    scores: np.ndarray,
    higher_is_better: bool,
    database: Database,
    resamples: int,
    seed: int,
) -> dict[str, Any]:
    if (votes := database.votes()) is None or not len(votes[2]):
        return report
    (a, b, shares), distances = votes, -scores if higher_is_better else scores
    matched = statistics.matched_shares(distances[a], distances[b], shares)
    types = (
        np.array(database.distortions, dtype=str)[a]
        if database.are_votes and database.distortions
        else np.array([])
    )
    kinds = {str(kind): types == kind for kind in np.unique(types) if kind}
    return {
        "by_distortion": {
            kind: {"two_afc": float(matched[rows].mean()), "votes": int(rows.sum())}
            for kind, rows in kinds.items()
        },
        **report,
        "two_afc": float(matched.mean()),
        "intervals": {
            **report.get("intervals", {}),
            "two_afc": statistics.mean_interval(matched, database.scenes[a], resamples, seed),
        },
        "baselines": statistics.baselines(shares),
        "votes": len(shares),
    }
