"""Programs that judge 8-bit images. Only LPIPS is ever trained on, and only by the rival."""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from .losses import lpips_network

JUDGES = ("PSNR", "SSIMULACRA2", "butteraugli", "VMAF-NEG", "LPIPS", "DISTS")
LOWER_IS_BETTER = ("butteraugli", "LPIPS", "DISTS")

Scores = dict[str, float]


def quality(judge: str, score: float) -> float:
    """Turned so that higher is better."""
    return -score if judge in LOWER_IS_BETTER else score


def judge(predictions: list[Tensor], targets: list[Tensor], judges: tuple[str, ...] = JUDGES) -> Scores:
    """Means over images `(3, H, W)`, and the grid of them all at two periods."""
    predictions, targets = ([_rounded(image) for image in images] for images in (predictions, targets))
    scores = torch.tensor([_judge(y, x, judges) for y, x in zip(predictions, targets, strict=True)]).mean(0)
    grids = {f"grid {period}": grid(torch.cat(predictions), period) for period in (8, 6)}
    return dict(zip(judges, scores.tolist(), strict=True)) | grids


def grid(images: Tensor, period: int) -> float:
    """The RMS of the fine detail in `(N, 3, H, W)` that repeats `period` pixels along a diagonal.

    It is negative where the detail tends to turn over at that distance instead, so 0 and below mean no grid.
    """
    luma = _luma(images)
    detail = luma - F.avg_pool2d(luma, 5, 1, 2, count_include_pad=False)
    upper, lower = detail[..., :-period, :], detail[..., period:, :]
    products = lower[..., period:] * upper[..., :-period] + lower[..., :-period] * upper[..., period:]
    mean = products.mean() / 2
    return float(mean.sign() * mean.abs().sqrt())


def _rounded(image: Tensor) -> Tensor:
    return (255 * image.detach().cpu()[None]).round().clamp(0, 255).contiguous()


@torch.no_grad()
def _judge(prediction: Tensor, target: Tensor, judges: tuple[str, ...]) -> list[float]:
    from ssimulacra2 import compute_ssimulacra2

    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, name)) for name in ("target.ppm", "prediction.ppm")]
        for path, image in zip(paths, (target, prediction), strict=True):
            Image.fromarray(image[0].byte().permute(1, 2, 0).numpy()).save(path)
        ssimulacra2 = compute_ssimulacra2(*paths)
        printed = subprocess.run(
            ["butteraugli_main", *paths, "--pnorm", "3"], capture_output=True, check=True
        )
    y, x = prediction / 255, target / 255
    measures = {
        "PSNR": lambda: -10 * F.mse_loss(y, x).log10(),
        "SSIMULACRA2": lambda: ssimulacra2,
        "butteraugli": lambda: printed.stdout.split()[-1],
        "VMAF-NEG": lambda: _vmaf()(_luma(target), _luma(prediction)),
        "LPIPS": lambda: lpips_network("alex").cpu()(y, x, normalize=True),
        "DISTS": lambda: _dists()(y, x),
    }
    return [float(measures[name]()) for name in judges]


def _luma(image: Tensor) -> Tensor:
    return 0.299 * image[:, :1] + 0.587 * image[:, 1:2] + 0.114 * image[:, 2:]


@cache
def _vmaf() -> torch.nn.Module:
    from vmaf_torch import VMAF

    return VMAF(enable_motion=False, NEG=True)


@cache
def _dists() -> torch.nn.Module:
    from DISTS_pytorch import DISTS

    return DISTS()
