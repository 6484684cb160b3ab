"""The losses that are compared. A recipe is a name and a setting: plain data, so that it can name a run."""

from collections.abc import Callable
from typing import Any

import torch.nn.functional as F

import torch_perceptual as tp

from . import baselines
from .baselines import Loss

Recipe = tuple[str, Any]

L1: Recipe = ("L1", None)
MSE: Recipe = ("MSE", None)
SHARP_V1: Recipe = ("sharp_v1", {})
OURS: Recipe = ("sharp_v2", {})
RIVAL: Recipe = ("LPIPS", 0.2)

# Each of these is added to L1, with the recipe's setting as its weight.
BESIDE_L1: dict[str, Callable[[], Loss]] = {
    "LPIPS": lambda: baselines.lpips_loss("alex"),
    "LPIPS-VGG": lambda: baselines.lpips_loss("vgg"),
    "FFT": lambda: baselines.fft_l1,
    "FFL": baselines.focal_frequency,
    "Watson-DFT": baselines.watson_dft,
    "Wasserstein": baselines.wasserstein,
    "MILO": baselines.milo,
    "adaptive": tp.AdaptiveDistortion,
}


def loss_of(recipe: Recipe) -> Loss:
    name, setting = recipe
    match name:
        case "L1":
            return F.l1_loss
        case "MSE":
            return F.mse_loss
        case "sharp_v1" | "sharp_v2":
            return tp.TextureNLPD(preset=name, **setting)
        case "NLPD":
            return tp.NLPD(**setting)
        case "Weber":
            return tp.WeberDistance(**setting)
        case "saved":
            return tp.load(setting)
        case "tuned_v1" | "denoise_v1":
            return _sum(tp.NLPD(preset=name), setting, F.mse_loss)
        case "MS-SSIM":
            return _sum(baselines.ms_ssim, setting, F.mse_loss)
    return _sum(F.l1_loss, setting, BESIDE_L1[name]())


def label(recipe: Recipe) -> str:
    name, setting = recipe
    if isinstance(setting, dict):
        return ", ".join([name, *(f"{option}={value}" for option, value in setting.items())])
    if name in BESIDE_L1:
        return f"L1 + {setting:g} {name}"
    return f"{name} + {setting:g} MSE" if setting else name


def parsed(text: str) -> Recipe:
    """Read a recipe from the command line, such as `L1`, `LPIPS:0.2` or `sharp_v2:texture_weight=2`."""
    name, _, setting = text.partition(":")
    if name.startswith(("sharp", "NLPD", "Weber")):
        pairs = (option.split("=") for option in setting.split(",") if option)
        return name, {option: value if value.isalpha() else float(value) for option, value in pairs}
    return name, float(setting) if setting else None


def _sum(first: Loss, weight: float, second: Loss) -> Loss:
    return lambda prediction, target: first(prediction, target) + weight * second(prediction, target)
