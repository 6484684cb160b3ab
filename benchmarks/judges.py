"""Four programs that judge 8-bit images. Nothing is ever trained on the last three."""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

PERCEPTUAL = ("SSIMULACRA2", "butteraugli", "VMAF-NEG")
JUDGES = ("PSNR", *PERCEPTUAL)


def quality(judge: str, score: float) -> float:
    """Turned so that higher is better."""
    return -score if judge == "butteraugli" else score


def judge(predictions: list[Tensor], targets: list[Tensor]) -> dict[str, float]:
    """Means over images `(3, H, W)`."""
    scores = [_judge(_rounded(y), _rounded(x)) for y, x in zip(predictions, targets, strict=True)]
    return dict(zip(JUDGES, torch.tensor(scores, dtype=torch.float64).mean(0).tolist(), strict=True))


def _rounded(image: Tensor) -> Tensor:
    return (255 * image.detach().cpu()).round().clamp(0, 255)


@torch.no_grad()
def _judge(prediction: Tensor, target: Tensor) -> tuple[float, ...]:
    from ssimulacra2 import compute_ssimulacra2

    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, name)) for name in ("target.ppm", "prediction.ppm")]
        for path, image in zip(paths, (target, prediction), strict=True):
            Image.fromarray(image.byte().permute(1, 2, 0).numpy()).save(path)
        ssimulacra2 = compute_ssimulacra2(*paths)
        printed = subprocess.run(
            ["butteraugli_main", *paths, "--pnorm", "3"], capture_output=True, check=True
        )
    psnr = -10 * F.mse_loss(prediction / 255, target / 255).log10()
    vmaf = _vmaf()(_luma(target), _luma(prediction))
    return float(psnr), float(ssimulacra2), float(printed.stdout.split()[-1]), float(vmaf)


def _luma(image: Tensor) -> Tensor:
    return (0.299 * image[0] + 0.587 * image[1] + 0.114 * image[2])[None, None]


@cache
def _vmaf() -> torch.nn.Module:
    from vmaf_torch import VMAF

    return VMAF(enable_motion=False, NEG=True)
