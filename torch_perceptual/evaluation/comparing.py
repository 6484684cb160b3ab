"""Compare methods on the same images: means with intervals, paired tests, and BD-rates."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from ..files import outputs
from ..files.pairs import Pair, Pairing
from ..files.score_file import Row
from ..limits import MAX_WORST
from ..ops import checks
from ..ops.checks import PathLike
from . import comparison_tables
from .choices import DEFAULT_METRICS, Column, Metrics, files_of
from .distributed import place_in_job
from .methods import Methods, Point, Rates, find_points, named
from .options import Options
from .scoring import ScoringError
from .scoring_run import Outputs, ScoringRun

log = logging.getLogger(__name__)

Scores = dict[str, np.ndarray]  # for each metric and for "pixels", a value for each image


def compare(
    methods: Methods,
    target: PathLike,
    metrics: Metrics | None = None,
    *,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    worst: int = 0,
    sheet: PathLike | None = None,
    rates: PathLike | None = None,
    resume: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Score several methods on the same images, and test each against the first.

    Args:
        methods: Folders of images, or a dict from names to them. The first is the baseline. A folder that
            holds one subfolder for each quality setting is a codec, and those are its rate points.
        target: The folder of the originals.
        metrics: As for `score`.
        output: A file for the report: `.json`, `.md`, `.tex` or `.csv`.
        plot: A picture file for the rate-distortion curves, or without codecs for the differences.
        worst: The number of images to show on which the methods differ most under the first metric.
        sheet: The picture file for those. By default `worst.png`, beside the output.
        rates: A table with the columns `method`, `setting`, `image`, and `bpp`, `bits` or `bytes`, for codecs
            whose folders hold decoded images. Otherwise the rate is a file's size over its pixels.
        resume: Keep the scores of an earlier run with this `output`, which lie in a hidden file beside it.
        **options: How the files are paired, read and compared; see `Options`.

    Returns:
        Under `"methods"`, for each method and metric: the `mean` and its 95% `interval`; the mean
        `difference` from the baseline and its `difference_interval`; the `p` of Wilcoxon's signed-rank test,
        and `p_corrected` for the number of methods by Holm's rule. Under `"bd_rate"`, for each codec and
        metric, the percent of bits that it needs beyond the baseline. Under `"curves"`, each codec's rate
        points. A figure that is undefined is `None`.

    Raises:
        ValueError: A file is missing or damaged. It names them, and `resume` keeps the other scores.

    Examples:
        >>> report = compare({"ours": "out/a", "theirs": "out/b"}, "clean", ["psnr"])  # doctest: +SKIP
    """
    folders, settings = named(methods), Options(**options)
    metrics = DEFAULT_METRICS if metrics is None else metrics
    checks.integer("worst", worst, 0, MAX_WORST)
    sheet = Path(sheet or Path(output or "report").with_name("worst.png")) if worst else None
    hidden = None if output is None else Path(output).with_name(f".{Path(output).name[-150:]}.scores.csv")
    run = ScoringRun(metrics, settings, Outputs.of(hidden, None, resume)._replace(is_for_comparison=True))
    points = find_points(folders, Path(target), settings.names)
    of_files = Rates(None if rates is None else Path(rates), points, Path(target))

    def find() -> Pairing:
        pairs = [
            pair
            for same_target in zip(*(point.pairs for point in points), strict=True)
            for pair in same_target
        ]
        inputs = [
            *files_of(metrics),
            *map(Path, filter(None, [rates])),
            *(Path(path) for pair in pairs for path in pair),
        ]
        if output is not None:
            comparison_tables.check_output(Path(output), inputs)
        for path, kind in ((plot, "plot"), (sheet, "sheet")):
            if path is not None:
                outputs.check_picture(Path(path), kind, inputs)
        outputs.check_different(output, plot, sheet)
        return Pairing(pairs)

    rows, failures, columns = run.score(find)
    if failures:
        raise ScoringError(failures, rows)
    scores = _by_point(points, rows, [*columns, "pixels"])
    report = _report(points, scores, columns, of_files)
    if not settings.distributed or place_in_job()[0] == 0:
        if output is not None:
            comparison_tables.save(report, Path(output))
        if plot is not None or sheet is not None:
            from . import comparison_pictures  # plotting is slow to import
        if plot is not None:
            comparison_pictures.plot(report, Path(plot))
        if sheet is not None:
            comparison_pictures.sheet(report, points, scores, run, worst, sheet)
    return report


def _by_point(points: list[Point], rows: list[Row], names: list[str]) -> list[Scores]:
    """The score of a video or a stack is the mean over its frames, and its pixels are those of them all."""
    frames: dict[Pair, dict[int, Row]] = defaultdict(dict)
    for row in rows:
        frames[Pair(row["prediction"], row["target"])][row.get("frame", 0)] = row

    def of_pair(pair: Pair, name: str) -> float:
        return sum(row[name] for row in frames[pair].values()) / (
            1 if name == "pixels" else len(frames[pair])
        )

    return [
        {name: np.array([of_pair(pair, name) for pair in point.pairs]) for name in names} for point in points
    ]


def _report(
    points: list[Point], scores: list[Scores], columns: Mapping[str, Column], rates: Rates
) -> dict[str, Any]:
    by_method: dict[str, list[Scores]] = defaultdict(list)
    curves: dict[str, list[Any]] = defaultdict(list)
    for point, values in zip(points, scores, strict=True):
        by_method[point.method].append(values)
        if point.setting is not None or rates.is_listed(point):
            bpp = np.mean(
                [rates.of(point, *each) for each in zip(point.pairs, values["pixels"], strict=True)]
            )
            means = {name: float(values[name].mean()) for name in columns}
            curves[point.method].append({"setting": point.setting, "bpp": float(bpp), "means": means})
    curves = {method: sorted(curve, key=lambda each: each["bpp"]) for method, curve in curves.items()}
    baseline, figures = points[0].method, {method: dict[str, Any]() for method in by_method}
    for name in columns:
        for method, each in by_method.items():
            # Means over different rates cannot be set against each other. The BD-rate compares those.
            can_pair = len(each) == len(by_method[baseline]) == 1
            values = np.mean([point[name] for point in each], 0)
            figures[method][name] = _figures(
                values, by_method[baseline][0][name] if can_pair else None, method == baseline
            )
        _correct([each[name] for each in figures.values() if each[name]["p"] is not None])
    codecs = [method for method in curves if method != baseline and len(curves[method]) > 1]
    return {
        "methods": figures,
        "bd_rate": {
            method: {
                name: _bd_rate(curves, baseline, method, name, column.higher_is_better)
                for name, column in columns.items()
            }
            for method in codecs
        },
        "curves": curves,
        "baseline": baseline,
        "images": len(points[0].pairs),
        "metrics": {
            name: {"means": c.meaning or name, "higher_is_better": c.higher_is_better}
            for name, c in columns.items()
        },
    }


def _figures(values: np.ndarray, baseline: np.ndarray | None, is_baseline: bool) -> dict[str, Any]:
    figures: dict[str, Any] = {"mean": float(values.mean()), "interval": _interval(values)}
    figures |= dict.fromkeys(("difference", "difference_interval", "p", "p_corrected"))
    if baseline is not None:
        with np.errstate(invalid="ignore"):  # identical images have an infinite PSNR
            differences = np.where(values == baseline, 0, values - baseline)
            mean = float(differences.mean())
        figures |= {
            "difference": None if np.isnan(mean) else mean,
            "difference_interval": _interval(differences),
        }
        if not is_baseline:
            figures["p"] = float(stats.wilcoxon(differences).pvalue) if differences.any() else 1.0
    return figures


def _interval(values: np.ndarray) -> list[float] | None:
    """Return Student's 95% interval of the mean."""
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    reach = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return [float(values.mean() - reach), float(values.mean() + reach)]


def _correct(tests: list[dict[str, Any]]) -> None:
    """Apply Holm's rule."""
    largest = 0.0
    for rank, test in enumerate(sorted(tests, key=lambda test: test["p"])):
        largest = test["p_corrected"] = min(max(largest, (len(tests) - rank) * test["p"]), 1.0)


def _bd_rate(
    curves: Mapping[str, list[Any]], baseline: str, method: str, metric: str, is_higher_better: bool
) -> float | None:
    import bjontegaard

    both = []
    for name in (baseline, method):
        rates = np.array([point["bpp"] for point in curves.get(name, ())])
        qualities = np.array([point["means"][metric] for point in curves.get(name, ())]) * (
            1 if is_higher_better else -1
        )
        if (
            len(rates) < 2
            or not np.isfinite(qualities).all()
            or (np.diff(qualities) <= 0).any()
            or (np.diff(rates) <= 0).any()
        ):
            cause = (
                "has fewer than two rate points" if len(rates) < 2 else "does not rise steadily with the rate"
            )
            log.warning("no BD-rate for %s under %s: the curve of %s %s", method, metric, name, cause)
            return None
        both += [rates, qualities]
    if max(both[1][0], both[3][0]) >= min(both[1][-1], both[3][-1]):
        log.warning(
            "no BD-rate for %s under %s: its curve and that of %s do not overlap", method, metric, baseline
        )
        return None
    return float(bjontegaard.bd_rate(*both, method="pchip", require_matching_points=False, min_overlap=0))
