"""Ratings against scores, as in figure 4 of the NLPD paper."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..files.database import Database
from ..files.outputs import save_picture
from .statistics import Logistic
from .terminal import printable


def draw(scores: Mapping[str, np.ndarray], database: Database, report: Mapping[str, Any], path: Path) -> None:
    columns = min(len(scores), 3)
    rows = -(-len(scores) // columns)
    figure = Figure(figsize=(4.2 * columns + 1, 3.8 * rows), layout="constrained")
    # A vote is one dot: the share for `b`, against how much better `b` scores.
    rows_shown = slice(None, None, 2 if database.are_votes else 1)
    types, ratings = (
        np.array(database.distortions or [""] * len(database.pairs))[rows_shown],
        database.ratings[rows_shown],
    )
    for position, (name, values) in enumerate(scores.items(), 1):
        axis = figure.add_subplot(rows, columns, position)
        values, dots = values[::2] - values[1::2] if database.are_votes else values, []
        for index, kind in enumerate(np.unique(types)):
            style: dict[str, Any] = {
                "color": colormaps["tab10"](index % 10),
                "marker": "o^s"[index // 10 % 3],
            }
            dots.append(axis.scatter(values[types == kind], ratings[types == kind], s=12, **style))
        figures = report[name]
        if figures.get("logistic"):
            grid = np.linspace(values.min(), values.max(), 200)
            axis.plot(grid, Logistic(**figures["logistic"])(grid), color="black")
        shown = {
            "Pearson": "pearson",
            "fitted": "pearson_fitted",
            "RMSE": "rmse_fitted",
            "Spearman": "spearman",
            "2AFC": "two_afc",
        }
        title = [
            f"{label} {figures[key]:.3f}" for label, key in shown.items() if figures.get(key) is not None
        ]
        axis.set_title(", ".join(title), fontsize=9)
        axis.set_xlabel(printable(name) + ": a − b" * database.are_votes, parse_math=False)
        direction = "worse" if database.higher_is_worse else "better"
        axis.set_ylabel("share preferring b" if database.are_votes else f"rating (higher is {direction})")
    if database.distortions:
        legend = figure.legend(dots, map(printable, np.unique(types)), loc="outside right center", fontsize=7)
        for text in legend.get_texts():
            text.set_parse_math(False)
    save_picture(figure, path, "plot")
