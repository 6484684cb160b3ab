"""Train one small codec on each loss at four rates, and compare real bit streams at equal quality."""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure

from ..tables import markdown, spread
from .codec import read_stream, write_stream
from .codec_runs import LAMBDAS, bd_rate, point, trained
from .judges import JUDGES, LOWER_IS_BETTER, Scores
from .losses import FOR_CODECS, OURS, RIVAL, Recipe, label
from .pictures import side_by_side
from .study import Study, parser

RECIPES: list[Recipe] = [("MSE", None), ("MS-SSIM", 10), ("tuned_v1", 10), RIVAL, OURS, FOR_CODECS]

Curves = dict[str, list[Scores]]


def curves_of(study: Study, seed: int) -> Curves:
    curves = {label(recipe): [point(study, recipe, each, seed) for each in LAMBDAS] for recipe in RECIPES}
    return curves | {
        f"{label(FOR_CODECS)}, with noise": [
            point(study, FOR_CODECS, each, seed, grain=True) for each in LAMBDAS
        ]
    }


def table(seeds: list[Curves]) -> str:
    names = list(seeds[0])
    pairs = [(name, names[0]) for name in names[1:]] + [
        (label(FOR_CODECS), other) for other in (names[1], label(RIVAL))
    ]
    rows = [
        [a, b, *(spread([100 * bd_rate(c[a], c[b], judge) for c in seeds], "+.0f") for judge in JUDGES)]
        for a, b in pairs
    ]
    return markdown(["BD-rate, %", "against", *JUDGES], rows)


def plot(curves: Curves, path: Path) -> None:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    for axis, judge in zip(figure.subplots(2, 3).flat, JUDGES, strict=True):
        for name, points in curves.items():
            axis.plot([p["bpp"] for p in points], [p[judge] for p in points], "o-", markersize=4, label=name)
        axis.set(xlabel="bits a pixel", title=judge + " (lower is better)" * (judge in LOWER_IS_BETTER))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=80)


def crops(study: Study, seed: int, path: Path) -> None:
    """Each codec's step size is moved until its stream is as long as that of the first."""
    columns: dict[str, list[torch.Tensor]] = {}
    for image in study.shown:
        length = 0
        for recipe in (RECIPES[0], RIVAL, FOR_CODECS):
            codec = trained(study, recipe, LAMBDAS[0], seed)[0]
            length = length or len(write_stream(codec, image))
            for _ in range(8):
                codec.gain.data += math.log(length / len(write_stream(codec, image))) / 10
            columns.setdefault(label(recipe), []).append(read_stream(codec, write_stream(codec, image)))
    side_by_side(columns | {"original": study.shown}, path)


def main() -> None:
    options = parser(__doc__).parse_args()
    study = Study(options)
    seeds = [curves_of(study, seed) for seed in options.seeds]
    print(table(seeds))
    for name in (label(FOR_CODECS), "tuned_v1 + 10 MSE"):
        print(f"The weights of {name}:", *(f"{point['weight']:.2g}" for point in seeds[0][name]))
    plot(seeds[0], options.output / "rate_distortion.png")
    crops(study, options.seeds[0], options.output / "codec.png")


if __name__ == "__main__":
    main()
