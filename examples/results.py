"""Judge images under every metric, and show the results."""

import statistics
from collections.abc import Mapping
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor
from training import HAS_PIQ, Loss, centre_crops, our_losses


@torch.no_grad()
def judge(
    predictions: Tensor, targets: Tensor, ours: Mapping[str, Loss] | None = None, peers: bool = HAS_PIQ
) -> dict[str, float]:
    """Means over the images. Higher is better for PSNR, MS-SSIM and FSIM, lower for the others."""
    judges = {"PSNR": lambda y, x: -10 * F.mse_loss(y, x).log10(), "L1": F.l1_loss, **(ours or our_losses())}
    if peers:
        import piq

        judges |= {"MS-SSIM": piq.multi_scale_ssim, "FSIM": piq.fsim}
    pairs = list(zip(predictions.clamp(0, 1).split(1), targets.split(1), strict=True))
    return {name: sum(float(metric(y, x)) for y, x in pairs) / len(pairs) for name, metric in judges.items()}


def table(title: str, runs: dict[str, list[dict[str, float]]]) -> str:
    """Markdown, with the standard deviation where a row has several runs."""

    def cell(values: list[float]) -> str:
        digits = 2 if max(values) >= 10 else 4
        spread = f" ± {statistics.stdev(values):.{digits}f}" if len(values) > 1 else ""
        return f"{statistics.mean(values):.{digits}f}{spread}"

    columns = list(next(iter(runs.values()))[0])
    rows = [[title, *columns]] + [
        [name, *(cell([run[c] for run in row]) for c in columns)] for name, row in runs.items()
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows)


def side_by_side(columns: dict[str, Tensor], path: Path) -> None:
    """One labelled column for each batch `(N, 3, H, W)`, one row for each of its images."""
    count = len(next(iter(columns.values())))
    title_height = 0.2 * max(name.count("\n") + 1 for name in columns)
    figure = Figure(figsize=(2.1 * len(columns), 2.1 * count + title_height), layout="constrained")
    grid = figure.subplots(count, len(columns), squeeze=False)
    for axes, (name, images) in zip(grid.T, columns.items(), strict=True):
        axes[0].set_title(name, fontsize=11)
        for axis, image in zip(axes, images, strict=True):
            axis.imshow(image.detach().clamp(0, 1).permute(1, 2, 0).cpu(), interpolation="nearest")
            axis.set_axis_off()
    figure.savefig(path, dpi=100, bbox_inches="tight")
    print(f"Wrote {path}")


def details(columns: dict[str, Tensor]) -> dict[str, Tensor]:
    """The middle of up to three of the images, small enough to show single pixels."""
    return {name: centre_crops(list(x[:: max(len(x) // 3, 1)][:3]), 96) for name, x in columns.items()}
