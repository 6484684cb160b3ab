"""Spearman's correlation with ratings, or the share of votes matched, for our metrics and their peers."""

import argparse
from collections.abc import Callable
from functools import cache
from pathlib import Path

import piq
import torch
import torch.nn.functional as F
from torch import Tensor

import torch_perceptual as tp

from ..tables import markdown

OURS = [
    "texture-nlpd",
    "texture-nlpd:preset=score_v1",
    "texture-nlpd:preset=sharp_v2",
    "nlpd:preset=tuned_v1",
    "nlpd",
    "display-nlpd",
    "adaptive",
    "weber",
    "rmse",
]


def ms_ssim(prediction: Tensor, target: Tensor) -> Tensor:
    """Return MS-SSIM on luma, with the scales that fit."""
    weights = prediction.new_tensor([0.299, 0.587, 0.114])[:, None, None]
    lumas = [(image * weights).sum(1, keepdim=True).clamp(0, 1) for image in (prediction, target)]
    scales = prediction.new_tensor(
        [0.0448, 0.2856, 0.3001, 0.2363, 0.1333][: 5 if min(target.shape[-2:]) > 160 else 3]
    )
    return 1 - piq.multi_scale_ssim(*lumas, scale_weights=scales, reduction="none")


@cache
def _network(name: str) -> torch.nn.Module:
    import lpips
    from DISTS_pytorch import DISTS

    return DISTS() if name == "DISTS" else lpips.LPIPS(verbose=False)


def dists(prediction: Tensor, target: Tensor) -> Tensor:
    """As in its authors' program, larger images are scaled to 256 on their shorter side."""
    scale = 256 / min(target.shape[-2:])
    pair = [
        F.interpolate(x, scale_factor=scale, mode="bilinear", antialias=True) if scale < 1 else x
        for x in (prediction, target)
    ]
    return _network("DISTS")(*pair)


PEERS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "MS-SSIM": ms_ssim,
    "MDSI": lambda y, x: piq.mdsi(y, x, reduction="none"),
    "LPIPS": lambda y, x: _network("LPIPS")(y, x, normalize=True),
    "DISTS": dists,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ratings", type=Path, nargs="+", help="databases, as for torch-perceptual correlate")
    databases, metrics = parser.parse_args().ratings, {f"`{name}`": name for name in OURS} | PEERS
    reports = [tp.correlate(path, metrics, resamples=0, device="cpu", progress=True) for path in databases]
    rows = [
        [name, *(f"{r[name].get('spearman', r[name].get('two_afc')):.3f}" for r in reports)]
        for name in metrics
    ]
    print(markdown(["", *(path.name for path in databases)], rows))


if __name__ == "__main__":
    main()
