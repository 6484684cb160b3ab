"""Score image and video files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import storage
from ..files.pairs import Pairing, find_pairs
from ..files.score_file import Row, ScoreFile
from ..ops.checks import PathLike
from .choices import DEFAULT_METRICS, Metrics
from .options import Options
from .scoring_run import Outputs, Scored, ScoringRun

_MOST_NAMED = 20


class ScoringError(ValueError):
    """Some files could not be scored. A mean over the others would not be that of the set.

    Attributes:
        rows: The rows of the other pairs, which are also in the output file.
        failures: One message for each bad or unmatched file, with its name and the cause.
    """

    def __init__(self, failures: Sequence[str], rows: list[Row]) -> None:
        super().__init__(failures, rows)
        self.failures, self.rows = list(failures), rows

    def __str__(self) -> str:
        named = "; ".join(self.failures[:_MOST_NAMED]) + "; ..." * (len(self.failures) > _MOST_NAMED)
        return f"{len(self.failures)} of the files cannot be scored: {named}"


def score(
    prediction: PathLike,
    target: PathLike | None = None,
    metrics: Metrics | None = None,
    *,
    output: PathLike | None = None,
    maps: PathLike | None = None,
    resume: bool = False,
    skip_errors: bool = False,
    **options: Any,
) -> list[dict[str, Any]]:
    """Score two files, two folders, a folder against one target, or a table of pairs: images, or videos.

    Args:
        prediction: A file or folder. Without `target`, a table with the columns `prediction` and `target`.
        target: A file or folder.
        metrics: Names as for `-m`, metric modules, or a dict from column names to either. The dict
            may also hold functions from two batches `(N, 3, H, W)` to `N` scores. By default `"nlpd"`,
            `"texture-nlpd"` and `"psnr"`.
        output: A `.csv` or `.json` file, which gets each row as it is finished.
        maps: A folder for one picture of each pair, with heat maps.
        resume: Keep the rows in `output` and score only the rest, and pairs whose files changed.
        skip_errors: Leave out the files that are bad or have no partner. They are logged as errors, on the
            logger `torch_perceptual`.
        **options: How the files are paired, read and compared; see `Options`.

    Returns:
        One dict for each pair or frame: the paths `prediction` and `target`, for videos and stacks the
        `frame` from 0, a score for each metric, and the other cells of a table of pairs.

    Raises:
        ScoringError: A file is bad or has no partner. It is raised at the end, and carries the other rows.

    Examples:
        >>> rows = score("denoised", "clean", ["nlpd", "psnr"], output="scores.csv")  # doctest: +SKIP
    """
    rows, failures, _ = score_in_full(
        prediction, target, metrics, Options(**options), Outputs.of(output, maps, resume)
    )
    if failures and not skip_errors:
        raise ScoringError(failures, rows)
    return rows


def score_in_full(
    prediction: PathLike, target: PathLike | None, metrics: Metrics | None, options: Options, outputs: Outputs
) -> Scored:
    def find() -> Pairing:
        pairing = find_pairs(Path(prediction), None if target is None else Path(target), options.names)
        if not pairing.pairs:
            causes = "".join(f"; {problem}" for problem in pairing.problems[:_MOST_NAMED])
            raise ValueError(f"found no pairs of images or videos to score in {prediction}{causes}")
        return pairing

    chosen = _default_metrics(outputs) if metrics is None else metrics
    return ScoringRun(chosen, options, outputs).score(find, inputs=[Path(prediction)])


def _default_metrics(outputs: Outputs) -> list[str]:
    """A run that was begun with an earlier default goes on with it."""
    header = ScoreFile(outputs.scores).header() if outputs.scores and outputs.resume else []
    is_earlier = [name for name in header[2:] if name != "frame"] == storage.DEFAULT_METRICS_BEFORE_0_5
    return storage.DEFAULT_METRICS_BEFORE_0_5 if is_earlier else DEFAULT_METRICS
