"""Our losses and their rivals. A recipe is a name and a setting: plain data, so that it can name a run."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

import torch_perceptual as tp

Loss = Callable[[Tensor, Tensor], Tensor]
Recipe = tuple[str, Any]

OURS: Recipe = ("TextureNLPD", {"texture_weight": 1.0})
FOR_CODECS: Recipe = ("TextureNLPD", {"texture_weight": 0.3})
RIVAL: Recipe = ("LPIPS", 0.2)


def loss_of(recipe: Recipe) -> Loss:
    name, setting = recipe
    match name:
        case "MSE":
            return F.mse_loss
        case "TextureNLPD":
            return tp.TextureNLPD(**setting)
        case "tuned_v1" | "denoise_v1":
            return _sum(tp.NLPD(preset=name), setting, F.mse_loss)
        case "MS-SSIM":
            return _sum(_ms_ssim, setting, F.mse_loss)
        case "FFT":
            return _sum(F.l1_loss, setting, _fft_l1)
        case "LPIPS" | "LPIPS-VGG":
            network = lpips_network("vgg" if name == "LPIPS-VGG" else "alex")
            return _sum(F.l1_loss, setting, lambda y, x: network.to(x.device)(y, x, normalize=True).mean())
    raise ValueError(f"unknown loss {name!r}")


def label(recipe: Recipe) -> str:
    name, setting = recipe
    if name == "TextureNLPD":
        return name if recipe == OURS else f"{name}, texture_weight={setting['texture_weight']:g}"
    if name in ("FFT", "LPIPS", "LPIPS-VGG"):
        return f"L1 + {setting:g} {name}"
    return f"{name} + {setting:g} MSE" if setting else name


def _sum(first: Loss, weight: float, second: Loss) -> Loss:
    return lambda prediction, target: first(prediction, target) + weight * second(prediction, target)


def _ms_ssim(prediction: Tensor, target: Tensor) -> Tensor:
    """CompressAI's choice of library, with the largest window whose five scales fit into the crop."""
    from pytorch_msssim import ms_ssim

    window = min(((min(target.shape[-2:]) - 1) // 16) | 1, 11)
    return 1 - ms_ssim(prediction, target, data_range=1, win_size=window)


def _fft_l1(prediction: Tensor, target: Tensor) -> Tensor:
    """As in restoration papers: the real and imaginary parts of the unscaled transform."""
    return torch.view_as_real(torch.fft.rfft2(prediction - target)).abs().mean()


@cache
def lpips_network(backbone: str) -> torch.nn.Module:
    import lpips

    return lpips.LPIPS(net=backbone, verbose=False).requires_grad_(False)
