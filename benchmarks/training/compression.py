"""Train one small codec on each loss at four rates, and compare real bit streams at equal quality."""

import math
from pathlib import Path

import torch
from matplotlib.figure import Figure

from ..tables import markdown, spread
from .codec import read_stream, write_stream
from .codec_runs import LAMBDAS, bd_rate, point, trained
from .judges import JUDGES, LOWER_IS_BETTER, Scores
from .losses import MSE, OURS, RIVAL, Recipe, label, parsed
from .pictures import side_by_side
from .study import Study, parser

Curves = dict[str, list[Scores]]


def table(seeds: list[Curves]) -> str:
    rows = [
        [
            name,
            *(
                spread([100 * bd_rate(curves[name], curves["MSE"], judge) for curves in seeds], "+.0f")
                for judge in JUDGES
            ),
        ]
        for name in list(seeds[0])[1:]
    ]
    return markdown(["BD-rate against MSE, %", *JUDGES], rows)


def plot(curves: Curves, path: Path) -> None:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    for axis, judge in zip(figure.subplots(2, 3).flat, JUDGES[1:], strict=True):
        for name, points in curves.items():
            axis.plot([p["bpp"] for p in points], [p[judge] for p in points], "o-", markersize=4, label=name)
        axis.set(xlabel="bits per pixel", title=judge + " (lower is better)" * (judge in LOWER_IS_BETTER))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=80)


def crops(study: Study, recipes: list[Recipe], seed: int, path: Path) -> None:
    """Each codec's step size is moved until its stream is as long as that of the first."""
    columns: dict[str, list[torch.Tensor]] = {}
    for image in study.shown:
        length = 0
        for recipe in recipes:
            codec = trained(study, recipe, LAMBDAS[0], seed)[0]
            length = length or len(write_stream(codec, image))
            for _ in range(8):
                codec.gain.data += math.log(length / len(write_stream(codec, image))) / 10
            columns.setdefault(label(recipe), []).append(read_stream(codec, write_stream(codec, image)))
    side_by_side(columns | {"original": study.shown}, path)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--losses", type=parsed, nargs="*", default=[("MS-SSIM", 10.0), RIVAL], help="beside MSE and sharp_v2"
    )
    options = arguments.parse_args()
    study, recipes = Study(options), [MSE, *options.losses, OURS]
    seeds = [
        {label(r): [point(study, r, each, seed) for each in LAMBDAS] for r in recipes}
        for seed in options.seeds
    ]
    print(table(seeds))
    print("The weights of sharp_v2:", *(f"{each['weight']:.2g}" for each in seeds[0][label(OURS)]))
    plot(seeds[0], options.output / "rate_distortion.png")
    crops(study, recipes, options.seeds[0], options.output / "codec_at_equal_rate.png")


if __name__ == "__main__":
    main()
