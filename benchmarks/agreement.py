"""Spearman correlation with human ratings, of all our metrics beside piq's MS-SSIM and FSIM."""

import argparse
from pathlib import Path

import piq
import torch
from measure import markdown
from torch import Tensor

import torch_perceptual as tp

OURS = [
    "nlpd",
    "nlpd:color=ycbcr",
    "nlpd:normalize=false",
    "adaptive",
    "weber",
    "weber-ratio",
    "delta-e",
    "delta-e:formula=ciede2000",
    "scielab",
    "rmse",
]


def ms_ssim_on_luma(prediction: Tensor, target: Tensor) -> Tensor:
    weights = torch.tensor([0.299, 0.587, 0.114], device=target.device)[:, None, None]
    lumas = [(image * weights).sum(1, keepdim=True).clamp(0, 1) for image in (prediction, target)]
    return 1 - piq.multi_scale_ssim(*lumas, reduction="none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ratings", type=Path, nargs="+", help="databases, as for torch-perceptual correlate")
    databases = parser.parse_args().ratings
    peers = {"MS-SSIM": ms_ssim_on_luma, "FSIM": lambda y, x: 1 - piq.fsim(y, x, reduction="none")}
    metrics = {f"`{name}`": name for name in OURS} | peers
    reports = [tp.correlate(path, metrics, progress=True) for path in databases]

    def cell(figures: dict) -> str:
        low, high = figures["intervals"]["spearman"] or (float("nan"),) * 2
        return f"{figures['spearman']:.3f} ({low:.2f} to {high:.2f})"

    rows = [[name, *(cell(report[name]) for report in reports)] for name in metrics]
    print(markdown(["metric", *(path.name for path in databases)], rows))


if __name__ == "__main__":
    main()
