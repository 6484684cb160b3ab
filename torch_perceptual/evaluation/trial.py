"""Try new weights before they are handed out: a loss can agree with people, and still ruin training."""

import copy
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..losses.base import Metric
from .terminal import track

log = logging.getLogger(__name__)

_MOST_CROPS, _KEPT_SIDE, _SIDE, _SMALLEST_SIDE = 48, 96, 48, 8
_STEPS, _BATCH, _WIDTH = 600, 4, 24
_MOST_LOSS = 0.6  # dB
_SHARES = (1.0, 0.5, 0.25)


class Crops:
    """A bounded, even sample of the images that pass by."""

    def __init__(self) -> None:
        self._kept: list[Tensor] = []
        self._seen, self._generator = 0, torch.Generator().manual_seed(0)

    def add(self, image: Tensor) -> None:
        """Take crops of one image `(C, H, W)` on [0, 1]."""
        if min(image.shape[-2:]) < _SMALLEST_SIDE or (self._kept and len(image) != len(self._kept[0])):
            return
        for _ in range(min(image[0].numel() // _KEPT_SIDE**2 + 1, 8)):
            self._seen += 1
            place = self._seen - 1 if self._seen <= _MOST_CROPS else _below(self._seen, self._generator)
            if place < _MOST_CROPS:
                crop = _crop(image, _KEPT_SIDE, self._generator)
                self._kept[place : place + 1] = [crop.detach().to("cpu", torch.float32, copy=True)]

    def stacked(self) -> Tensor | None:
        """Return them at one even size, and with one channel if all are grey."""
        if not self._kept:
            return None
        side = min(min(crop.shape[-2:]) for crop in self._kept) // 2 * 2
        crops = torch.stack([crop[:, :side, :side] for crop in self._kept])
        return crops[:, :1] if bool((crops == crops[:, :1]).all()) else crops


def _below(count: int, generator: torch.Generator) -> int:
    return int(torch.randint(count, (), generator=generator, device="cpu"))


def _crop(image: Tensor, side: int, generator: torch.Generator) -> Tensor:
    top, left = (_below(max(size - side, 0) + 1, generator) for size in image.shape[-2:])
    return image[..., top : top + side, left : left + side]


def _noise_for(crops: Tensor) -> float:
    return min(max(float(crops.std()) / 2, 0.01), 0.1)


def _on_unit_range(metric: Metric, crops: Tensor) -> tuple[Metric, Tensor]:
    metric = copy.deepcopy(metric).cpu()
    metric.reduction, metric.data_range, metric._looks_for_mistakes = "mean", None, False
    return metric, crops.expand(-1, getattr(metric, "_channels", None) or -1, -1, -1)


@torch.enable_grad()
def gradient_length(metric: Metric, crops: Tensor) -> float:
    """Return its geometric mean over the two errors that training meets: noise that is left, and blur."""
    metric, clean = _on_unit_range(metric, crops[:16])
    noise = _noise_for(clean) * torch.randn(
        clean.shape, generator=torch.Generator().manual_seed(0), device="cpu"
    )
    blurred = F.avg_pool2d(clean, 3, 1, 1, count_include_pad=False)
    spoiled = [each.requires_grad_() for each in (clean + noise / 2, blurred + noise / 10)]
    lengths = [float(torch.autograd.grad(metric(each, clean), each)[0].norm()) for each in spoiled]
    return math.sqrt(math.prod(lengths))


def scale_for_same_gradient(scaled: Callable[[float], Metric], start: Metric, crops: Tensor | None) -> float:
    """Return the scale at which the gradient is as long as that of `start`."""
    scale, wanted = 1.0, 0.0 if crops is None else gradient_length(start, crops)
    for _ in range(6 if crops is not None and wanted else 0):
        ratio = gradient_length(scaled(scale), crops) / wanted  # type: ignore[arg-type]
        if not abs(ratio - 1) > 0.01:
            break
        scale /= ratio
    return scale


class Trial(NamedTuple):
    """The PSNR in dB that a tiny denoiser reached."""

    noisy: float
    with_start: float
    with_shares: dict[float, float]  # by the share of the way from the old weights to the new
    share: float  # the one that passed, or 0


def tried(
    at_share: Callable[[float], Metric], start: Metric, crops: Tensor | None, progress: bool
) -> Trial | None:
    """Step back from the new weights until they train about as well as the old ones."""
    if crops is None:
        log.warning("the images are too small for a trial, so the new weights are untried")
        return None
    noisy, with_start = _denoised(start, crops, "Trial, old weights", progress)
    results = {}
    for share in _SHARES:
        results[share] = _denoised(at_share(share), crops, "Trial, new weights", progress)[1]
        if results[share] >= with_start - _MOST_LOSS:
            break
    else:
        share = 0.0
    if share < 1:
        log.warning(
            "in a trial, the new weights trained a denoiser to %.1f dB and the old ones to %.1f, so "
            "%.0f%% of the change is kept",
            *(results[1], with_start, 100 * share),
        )
    return Trial(noisy, with_start, results, share)


@torch.enable_grad()
def _denoised(metric: Metric, crops: Tensor, label: str, progress: bool) -> tuple[float, float]:
    """Return the PSNR before and after. The start, the crops and the noise are the same for every loss."""
    loss, crops = _on_unit_range(metric, crops)
    generator, sigma, planes = torch.Generator().manual_seed(0), _noise_for(crops), 4 * crops.shape[1]
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        convolutions = [
            nn.Conv2d(*widths, 3, padding=1)
            for widths in ((planes, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, planes))
        ]
    # Its pixel shuffle can paint a chequerboard, as the networks of users can.
    first, second, last = convolutions
    network = nn.Sequential(
        nn.PixelUnshuffle(2), first, nn.ReLU(), second, nn.ReLU(), last, nn.PixelShuffle(2)
    )
    optimizer, mean = torch.optim.Adam(network.parameters(), 4e-3), crops.mean()
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)

    def restored(clean: Tensor) -> Tensor:
        noisy = clean + sigma * torch.randn(clean.shape, generator=generator, device="cpu")
        return noisy + 10 * sigma * network((noisy - mean) / (10 * sigma))

    for _ in track(range(_STEPS), label, _STEPS, progress):
        clean = torch.stack(
            [_crop(crops[_below(len(crops), generator)], _SIDE, generator) for _ in range(_BATCH)]
        )
        optimizer.zero_grad()
        loss(restored(clean), clean).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        return -20 * math.log10(sigma), float(-10 * F.mse_loss(restored(crops), crops).log10())
