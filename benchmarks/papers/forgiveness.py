"""How much of a real change of photographs the adaptive metric forgives, by the size of the change."""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path

import kornia
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

import torch_perceptual as tp
from torch_perceptual import invariances as inv

from ..tables import markdown

Change = Callable[[Tensor, float], Tensor]


def shift(mode: str) -> Change:
    return lambda x, pixels: kornia.geometry.translate(x, torch.tensor([[pixels, 0.0]]), mode, "border")


def rotate(x: Tensor, degrees: float) -> Tensor:
    return kornia.geometry.rotate(x, x.new_tensor([degrees]), mode="bicubic", padding_mode="border")


CHANGES: list[tuple[str, Change, list[inv.Invariance], tuple[float, ...]]] = [
    ("bilinear shift, pixels", shift("bilinear"), [inv.HorizontalShift()], (0.1, 0.25, 0.5, 1, 2)),
    ("bicubic shift, pixels", shift("bicubic"), [inv.HorizontalShift()], (0.1, 0.25, 0.5, 1, 2)),
    ("rotation, degrees", rotate, [inv.Transform(rotate, 0.1, 96)], (0.05, 0.1, 0.25, 0.5, 1)),
    ("rotation, degrees", rotate, [inv.HorizontalShift(), inv.VerticalShift()], (0.05, 0.1, 0.25, 0.5, 1)),
    ("gain, clipped", lambda x, gain: (gain * x).clamp(0, 1), [inv.Intensity()], (0.8, 1.05, 1.1, 1.2, 1.5)),
    ("gamma", torch.pow, [inv.Gamma()], (0.7, 0.9, 1.1, 1.25, 1.5)),
    (
        "white noise, σ",
        lambda x, sigma: x + sigma * torch.randn_like(x),
        [inv.Intensity(), inv.HorizontalShift()],
        (0.005, 0.01, 0.02, 0.05, 0.1),
    ),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder of PNG photographs")
    photographs = [
        center_crop(tp.read_image(p), [256, 256])[None]
        for p in sorted(parser.parse_args().images.glob("*.png"))
    ]
    torch.manual_seed(0)
    strict, rows = tp.AdaptiveDistortion(invariances=[]), []
    for name, change, invariances, amounts in CHANGES:
        forgiving, cells = tp.AdaptiveDistortion(invariances=invariances), []
        for amount in amounts:
            pairs = [(change(x, amount), x) for x in photographs]
            cells.append(
                f"{amount:g}: **{statistics.median(float(strict(*p) / forgiving(*p)) for p in pairs):.1f}**"
            )
        rows.append([name, ", ".join(f"`{type(i).__name__}`" for i in invariances), *cells])
    print(markdown(["change", "invariances", "size: times forgiven", "", "", "", ""], rows))


if __name__ == "__main__":
    main()
