"""Train one small codec on each loss at four rates, and compare real bit streams at equal quality."""

import math
import statistics
from pathlib import Path

import torch
from codec_runs import LAMBDAS, Point, bd_rate, point, read_stream, trained, write_stream
from judges import JUDGES, PERCEPTUAL
from matplotlib.figure import Figure
from measure import markdown
from study import Study, parser, spread

from results import side_by_side  # isort: skip  (`study` has put the examples on the path)

RECIPES = {
    "MSE": "MSE",
    "MS-SSIM": ("MS-SSIM", 10),  # the share of MSE that `search.py` chose for it
    "published NLPD": ("NLPD", {"color": "ycbcr"}),
    "tuned_v1": ("NLPD", {"preset": "tuned_v1"}),
}

Curves = dict[str, list[Point]]


def table(seeds: list[Curves], anchor: str) -> str:
    rows = []
    for name in (name for name in seeds[0] if name not in (anchor, "MSE")):
        changes = {j: [100 * bd_rate(curves[name], curves[anchor], j) for curves in seeds] for j in JUDGES}
        means = list(map(statistics.fmean, zip(*(changes[judge] for judge in PERCEPTUAL), strict=True)))
        rows.append([name, *(spread(values, "+.1f") for values in (*changes.values(), means))])
    return markdown([f"BD-rate against {anchor}, %", *JUDGES, "mean of the last three"], rows)


def plot(seeds: list[Curves], path: Path) -> None:
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    for axis, judge in zip(figure.subplots(1, len(JUDGES)), JUDGES, strict=True):
        for name in seeds[0]:
            points = torch.tensor([[[p["bpp"], p[judge]] for p in curves[name]] for curves in seeds]).mean(0)
            axis.plot(*points.T, "o-", markersize=4, label=name)
        axis.set(xlabel="bits a pixel", title=judge + " (lower is better)" * (judge == "butteraugli"))
    figure.axes[0].legend(title="trained with")
    figure.savefig(path, dpi=85)


def crops(study: Study, names: list[str], seed: int, path: Path) -> None:
    """Of photographs that may be shown. Each codec's step size is moved until its stream has one length."""
    from skimage import data

    photographs = [
        (data.chelsea()[:288, :448], 80, 130),
        (data.astronaut(), 60, 160),
        (data.coffee(), 190, 280),
    ]
    columns: dict[str, list[torch.Tensor]] = {name: [] for name in [*names, "original"]}
    for array, top, left in photographs:
        image = (torch.from_numpy(array).permute(2, 0, 1) / 255).to(study.trainer.device)
        window, length = (..., slice(top, top + 128), slice(left, left + 128)), 0
        for name in names:
            codec = trained(study, RECIPES[name], LAMBDAS[0], seed)
            length = length or len(write_stream(codec, image))
            for _ in range(8):
                codec.gain.data += math.log(length / len(write_stream(codec, image))) / 10
            stream = write_stream(codec, image)
            print(f"{name}: {8 * len(stream) / image[0].numel():.3f} bits a pixel")
            columns[name].append(read_stream(codec, stream)[window])
        columns["original"].append(image[window])
    side_by_side({name: torch.stack(images) for name, images in columns.items()}, path)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--losses", nargs="+", choices=RECIPES, default=list(RECIPES))
    options = arguments.parse_args()
    study, names = Study(options, is_final=True), list(dict.fromkeys(["MSE", *options.losses]))
    seeds: list[Curves] = []
    for seed in options.seeds:
        seeds.append(
            {name: [point(study, RECIPES[name], weight, seed) for weight in LAMBDAS] for name in names}
        )
        print(f"seed {seed}: {seeds[-1]}", flush=True)
    text = "\n".join(table(seeds, anchor) for anchor in ("MSE", "MS-SSIM") if anchor in names)
    (options.output / "compression.md").write_text(text, encoding="utf-8")
    print(text)
    plot(seeds, options.output / "rate_distortion.png")
    crops(
        study,
        [name for name in names if name != "published NLPD"],
        options.seeds[0],
        options.output / "crops.png",
    )


if __name__ == "__main__":
    main()
