"""Fit Cool-chic to three crops on each distortion, at the rate that its own Wasserstein recipe reaches."""

import argparse
import math
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from skimage import data
from torch import Tensor

from ..tables import markdown
from .cool_chic_runs import encoded
from .judges import judge
from .losses import MSE, OURS, RIVAL, Recipe, label, loss_of
from .study import Trainer

JUDGES = ("PSNR", "SSIMULACRA2", "LPIPS", "DISTS", "DINOv2")
WASSERSTEIN = "Wasserstein distortion"
_SIDE = 96
# Texture, thin lines and text. None of them had a say in any setting.
_PLACES = {
    "fur": (data.chelsea, 176, 150),
    "wood": (data.coffee, 280, 450),
    "badge": (data.astronaut, 335, 120),
}
# Where the search for each distortion's weight begins.
_DISTORTIONS: list[tuple[Recipe, float]] = [
    (MSE, 0.5),
    (("MS-SSIM", 0), 0.0054),
    (RIVAL, 0.025),
    (OURS, 0.00075),
]
_NEAR_ENOUGH = 0.1, 0.1, 0.2, 0.2  # after each try

Run = dict[str, Any]


def crop(name: str) -> Tensor:
    photograph, top, left = _PLACES[name]
    return torch.tensor(photograph()[top : top + _SIDE, left : left + _SIDE]).permute(2, 0, 1) / 255


def at_rate(run: Callable[[float], Run], weight: float, rate: float) -> Run:
    """Return the run that comes nearest to the rate, which grows a little faster than the weight."""
    tries = []
    for tolerance in _NEAR_ENOUGH:
        tries.append(run(weight) | {"weight": weight})
        if min(abs(each["rate"] / rate - 1) for each in tries) <= tolerance:
            break
        weight = float(f"{weight * (rate / tries[-1]['rate']) ** 0.7:.2g}")
    return min(tries, key=lambda each: abs(math.log(each["rate"] / rate)))


def runs_on(name: str, store: Trainer) -> dict[str, Run]:
    def run(recipe: Recipe, weight: float) -> Run:
        loss = loss_of(recipe)
        loss(crop(name)[None].requires_grad_(), 1 - crop(name)[None]).backward()  # compiling is not timed
        return store.kept(
            [name, recipe, weight], lambda: encoded(crop(name), lambda *a: weight * loss(*a), 1)
        )

    runs = {WASSERSTEIN: store.kept([name, "wasserstein"], lambda: encoded(crop(name), "wasserstein", 1))}
    for recipe, weight in _DISTORTIONS:
        runs[label(recipe)] = at_rate(lambda w, r=recipe: run(r, w), weight, runs[WASSERSTEIN]["rate"])
    return runs


def draw(results: dict[str, dict[str, Run]], path: Path) -> None:
    names = ["MSE", label(RIVAL), WASSERSTEIN, label(OURS)]
    figure = Figure(figsize=(12, 2.75 * len(results)), layout="constrained")
    grid = figure.subplots(len(results), len(names) + 1, squeeze=False)
    for axes, (place, runs) in zip(grid, results.items(), strict=True):
        titles = [f"{name}\n{runs[name]['rate']:.3f} bpp, {runs[name]['seconds']:.0f} s" for name in names]
        images = [crop(place), *(runs[name]["image"] for name in names)]
        for axis, title, image in zip(axes, ["original", *titles], images, strict=True):
            axis.imshow(image.clamp(0, 1).permute(1, 2, 0), interpolation="nearest")
            axis.set_title(title, fontsize=11)
            axis.set_axis_off()
    figure.savefig(path, dpi=100)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "--output", type=Path, default=Path("results"), help="runs kept here are not repeated"
    )
    arguments.add_argument("--crops", nargs="+", choices=list(_PLACES), default=list(_PLACES))
    options = arguments.parse_args()
    store = Trainer(options.output.resolve(), "Cool-chic")
    results = {name: runs_on(name, store) for name in options.crops}
    draw(results, options.output / "cool_chic.png")
    figures = {
        (place, name): [run["rate"], *judge([run["image"]], [crop(place)], JUDGES).values(), run["seconds"]]
        for place, runs in results.items()
        for name, run in runs.items()
    }
    for name in results[options.crops[0]]:
        columns = zip(*(figures[place, name] for place in results), strict=True)
        figures["mean", name] = list(map(statistics.fmean, columns))
    styles = ".3f", ".1f", ".1f", ".3f", ".3f", ".3f", ".0f"
    rows = [[*key, *map(format, values, styles)] for key, values in figures.items()]
    print(markdown(["crop", "distortion", "bits a pixel", *JUDGES, "seconds"], rows), flush=True)

    place = options.crops[0]
    ours, loss = results[place][label(OURS)], loss_of(OURS)
    whole = store.kept(
        [place, "bitstream", ours["weight"]],
        lambda: encoded(crop(place), lambda *images: ours["weight"] * loss(*images), 1, bitstream=True),
    )
    print("Weights:", {place: runs[label(OURS)]["weight"] for place, runs in results.items()})
    print(f"Through a bitstream, {place} takes {whole['rate']:.3f} bits a pixel with its networks:")
    print(judge([whole["image"]], [crop(place)], JUDGES))


if __name__ == "__main__":
    main()
