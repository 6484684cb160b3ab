"""Each weight of a metric before and after it was fitted or tuned, as rows and as a plot."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..files.outputs import save_picture
from ..losses.adaptive import AdaptiveDistortion
from ..losses.base import Metric
from ..losses.pyramid_loss import PyramidLoss


class Change(NamedTuple):
    name: str
    before: float
    after: float


def changes(start: Metric, result: Metric) -> list[Change]:
    before, after = dict(_weights(start)), dict(_weights(result))
    return [Change(name, before[name], value) for name, value in after.items() if name in before]


def _weights(metric: Any) -> Iterator[tuple[str, float]]:
    if isinstance(metric, PyramidLoss):
        starts, levels = metric._starts, np.array(metric._starts["level_weights"])
        options = {term.option: getattr(metric, term.option) for term in metric._rows}
        options |= {"share of level": levels / levels.sum(), "sigma of level": starts["sigmas"]}
        options |= {"sum of neighbours at level": np.sum(starts["neighbors"], (1, 2))}
        options |= {"chroma weight of level": starts["chroma_weights"]} if metric.color == "ycbcr" else {}
        options |= {"sigma of band": starts["band_sigmas"]} if "band_sigmas" in starts else {}
    elif isinstance(metric, AdaptiveDistortion):
        options = {
            "tolerance": metric.tolerance,
            "tolerance of invariance": [i.tolerance for i in metric.invariances],
        }
    else:
        weights = 1.0 if metric.channel_weights is None else metric.channel_weights
        options = dict(
            zip(("exponent", "channel weight"), np.broadcast_arrays(metric.exponent, weights), strict=True)
        )
    for name, values in options.items():
        for number, value in enumerate(np.ravel(values), 1):
            yield f"{name} {number}" if np.ndim(values) else name, float(value)


def plot(rows: list[Change], path: Path) -> None:
    from matplotlib.figure import Figure  # plotting is slow to import

    shown = [row for row in rows if row.before > 0 and row.after > 0]
    figure = Figure(figsize=(7, 0.24 * len(shown) + 1), layout="constrained")
    axis = figure.subplots()
    names, before, after = zip(*shown, strict=True)
    axis.hlines(names, before, after, color="0.6")
    axis.plot(before, names, "o", color="0.6", label="before")
    axis.plot(after, names, "o", label="after")
    axis.set(xscale="log", xlabel="value")
    axis.invert_yaxis()
    axis.legend()
    save_picture(figure, path, "plot")
