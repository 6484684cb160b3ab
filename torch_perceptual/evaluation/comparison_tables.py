"""The report of `compare` for the terminal, Markdown, LaTeX, CSV or JSON. Names stay text in each."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ..files import outputs
from .terminal import printable

Report = dict[str, Any]

_KIND = "comparison"
_CSV_HEADER = ("method", "metric", "mean", "low", "high", "difference", "p", "p_corrected", "bd_rate")
_MARKDOWN = r"[\\`*_\[\]|<>&~$#!]"
_ENTITIES = {
    "<": "&lt;",
    ">": "&gt;",
    "&": "&amp;",
    "~": "&#126;",
    "$": "&#36;",
}  # not every dialect escapes these
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_LATEX |= {sign: "\\" + sign for sign in "&%$#_{}"}


class Grid(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def grids(report: Report) -> list[Grid]:
    """Return the table of the methods, and for codecs, that of their rate points and their BD-rates."""
    metrics, baseline, found = report["metrics"], report["baseline"], []
    rows = [
        [metric, method, *_cells(figures[metric], method == baseline)]
        for metric in metrics
        for method, figures in report["methods"].items()
        if len(report["curves"].get(method, ())) < 2
    ]
    if rows:
        title = f"Means over {report['images']} images with 95% intervals, "
        title += f"and Wilcoxon tests against {baseline} with Holm's correction"
        found.append(
            Grid(title, ["metric", "method", "mean", "interval", "difference", "p, corrected"], rows)
        )
    if rows := [
        [
            method,
            point["setting"] or "",
            f"{point['bpp']:.4g}",
            *(f"{mean:.4g}" for mean in point["means"].values()),
        ]
        for method, curve in report["curves"].items()
        for point in curve
    ]:
        found.append(
            Grid(
                f"Rate points, as means over {report['images']} images",
                ["method", "setting", "bpp", *metrics],
                rows,
            )
        )
    if rows := [
        [method, *(_number(each, "+.1f") for each in rates.values())]
        for method, rates in report["bd_rate"].items()
    ]:
        found.append(
            Grid(f"BD-rate against {baseline} in percent; below 0 is better", ["method", *metrics], rows)
        )
    return found


def legend(report: Report) -> str:
    notes = []
    for name, facts in report["metrics"].items():
        meaning = f", which means {facts['means']}" * (facts["means"] != name)
        notes.append(f"{'Higher' if facts['higher_is_better'] else 'Lower'} is better for {name}{meaning}.")
    return " ".join(notes)


def _number(value: float | None, style: str) -> str:
    return "none" if value is None else format(value, style)


def _cells(figures: dict[str, Any], is_baseline: bool) -> list[str]:
    interval = "{:.4g} to {:.4g}".format(*figures["interval"]) if figures["interval"] else "none"
    tests = (
        ["", ""]
        if is_baseline
        else [_number(figures["difference"], "+.3g"), _number(figures["p_corrected"], ".2g")]
    )
    return [f"{figures['mean']:.4g}", interval, *tests]


def _as_markdown(report: Report) -> str:
    def text(cell: str) -> str:
        return re.sub(_MARKDOWN, lambda sign: _ENTITIES.get(sign[0], "\\" + sign[0]), printable(cell))

    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(map(text, cells))} |\n"

    pages = [
        f"{text(title)}:\n\n" + "".join(map(line, [header, ["---"] * len(header), *rows]))
        for title, header, rows in grids(report)
    ]
    return "\n".join([f"<!-- {outputs.mark(_KIND)} -->\n", *pages, f"{text(legend(report))}\n"])


def _as_latex(report: Report) -> str:
    def line(cells: Iterable[str]) -> str:
        return " & ".join(printable(cell).translate(str.maketrans(_LATEX)) for cell in cells) + " \\\\\n"

    tables = [
        f"% {printable(title)}\n\\begin{{tabular}}{{{'l' * len(header)}}}\n\\hline\n{line(header)}\\hline\n"
        f"{''.join(map(line, rows))}\\hline\n\\end{{tabular}}\n"
        for title, header, rows in grids(report)
    ]
    return "\n".join([f"% {outputs.mark(_KIND)}\n% {printable(legend(report))}\n", *tables])


def _as_csv(report: Report) -> str:
    rows = [
        [
            method,
            metric,
            f["mean"],
            *(f["interval"] or [None] * 2),
            f["difference"],
            f["p"],
            f["p_corrected"],
            report["bd_rate"].get(method, {}).get(metric),
        ]
        for method, figures in report["methods"].items()
        for metric, f in figures.items()
    ]
    return "".join(map(outputs.csv_line, [_CSV_HEADER, *rows]))


def as_json(report: Report) -> str:
    return outputs.as_json(report, indent=1) + "\n"


# For each kind of file, its writer, and the test of whether a file is one of its own.
_FORMATS: dict[str, Any] = {
    ".json": (
        as_json,
        lambda path: {"methods", "bd_rate", "baseline"} <= json.loads(path.read_bytes()).keys(),
    ),
    ".md": (_as_markdown, lambda path: path.read_bytes().startswith(f"<!-- {outputs.mark(_KIND)}".encode())),
    ".tex": (_as_latex, lambda path: path.read_bytes().startswith(f"% {outputs.mark(_KIND)}".encode())),
    ".csv": (_as_csv, lambda path: path.read_bytes().startswith(outputs.csv_line(_CSV_HEADER).encode())),
}


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"the output must end in one of {', '.join(_FORMATS)}; got {path}")
    outputs.check_output(path, _KIND, _FORMATS[path.suffix.lower()][1], inputs)


def save(report: Report, path: Path) -> None:
    outputs.save_text(_FORMATS[path.suffix.lower()][0](report), path)
