"""The metrics that evaluate results, on 8-bit images. Only the LPIPS baseline trains on one of them."""

import subprocess
import tempfile
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image
from skimage import color
from torch import Tensor

from .artefact_measures import luma
from .baselines import lpips_network

JUDGES = ("PSNR", "SSIMULACRA2", "butteraugli", "VMAF-NEG", "LPIPS", "DISTS", "DINOv2")
LOWER_IS_BETTER = ("butteraugli", "LPIPS", "DISTS", "DINOv2")

Scores = dict[str, float]


def quality(judge: str, score: float) -> float:
    """Return the score with the sign that makes higher better."""
    return -score if judge in LOWER_IS_BETTER else score


def judge(predictions: list[Tensor], targets: list[Tensor], judges: tuple[str, ...] = JUDGES) -> Scores:
    """Return each metric's mean over images of shape `(3, H, W)`."""
    pairs = zip(map(rounded, predictions), map(rounded, targets), strict=True)
    scores = torch.tensor([_judge(y[None], x[None], judges) for y, x in pairs]).mean(0)
    return dict(zip(judges, scores.tolist(), strict=True))


def rounded(images: Tensor) -> Tensor:
    """Return the images as an 8-bit file would hold them, on [0, 1]."""
    return (255 * images.detach().cpu()).round().clamp(0, 255).contiguous() / 255


@torch.no_grad()
def _judge(y: Tensor, x: Tensor, judges: tuple[str, ...]) -> list[float]:
    shadows = luma(x) <= luma(x).quantile(0.1)
    measures = {
        "PSNR": lambda: -10 * F.mse_loss(y, x).log10(),
        "shadow PSNR": lambda: -10 * ((y - x).square() * shadows).sum().div(3 * shadows.sum()).log10(),
        "CIEDE2000": lambda: color.deltaE_ciede2000(
            *(color.rgb2lab(i[0].permute(1, 2, 0)) for i in (x, y))
        ).mean(),
        "SSIMULACRA2": lambda: _through_files(_ssimulacra2, x, y),
        "butteraugli": lambda: _through_files(_butteraugli, x, y),
        "VMAF-NEG": lambda: _vmaf()(255 * luma(x), 255 * luma(y)),
        "LPIPS": lambda: lpips_network("alex").cpu()(y, x, normalize=True),
        "DISTS": lambda: _dists()(y, x),
        "DINOv2": lambda: 1 - F.cosine_similarity(_patch_tokens()(y), _patch_tokens()(x), dim=-1).mean(),
    }
    return [float(measures[name]()) for name in judges]


def _through_files(program: Callable[[str, str], float], *images: Tensor) -> float:
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, name)) for name in ("target.ppm", "prediction.ppm")]
        for path, image in zip(paths, images, strict=True):
            Image.fromarray((255 * image[0]).round().byte().permute(1, 2, 0).numpy()).save(path)
        return program(*paths)


def _ssimulacra2(target: str, prediction: str) -> float:
    from ssimulacra2 import compute_ssimulacra2

    return compute_ssimulacra2(target, prediction)


def _butteraugli(*paths: str) -> float:
    printed = subprocess.run(["butteraugli_main", *paths, "--pnorm", "3"], capture_output=True, check=True)
    return float(printed.stdout.split()[-1])


def _remembering(features: Callable[[Tensor], object]) -> Callable[[Tensor], Tensor]:
    """Every run is compared with the same targets, so their features are computed only once."""

    @lru_cache(maxsize=32)
    def of_bytes(pixels: bytes, shape: torch.Size) -> object:
        return features(torch.frombuffer(bytearray(pixels), dtype=torch.float32).view(shape))

    return lambda image: of_bytes(image.numpy().tobytes(), image.shape)


@cache
def _vmaf() -> torch.nn.Module:
    from vmaf_torch import VMAF

    return VMAF(enable_motion=False, NEG=True)


@cache
def _dists() -> torch.nn.Module:
    from DISTS_pytorch import DISTS

    network = DISTS().to(memory_format=torch.channels_last)
    network.forward_once = _remembering(network.forward_once)
    return network


@cache
def _patch_tokens() -> Callable[[Tensor], Tensor]:
    from torchvision.transforms.v2.functional import normalize
    from transformers import AutoModel

    network = AutoModel.from_pretrained("facebook/dinov2-small")
    statistics = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
    return _remembering(lambda image: network(normalize(image, *statistics)).last_hidden_state[:, 1:])
