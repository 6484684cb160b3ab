"""Train one restoring network on one loss, and judge it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .judges import Scores, judge
from .losses import Recipe, loss_of
from .restorers import SPAN, FFDNet, SmallDenoiser, SmallUpscaler
from .study import Study

UNTOUCHED: Recipe = ("untouched", None)
_NOISE = 35 / 255


def _noisy(clean: Tensor) -> Tensor:
    return clean + _NOISE * torch.randn_like(clean)


def _reduced(clean: Tensor, factor: int) -> Tensor:
    return F.interpolate(clean, scale_factor=1 / factor, mode="bicubic", antialias=True).clamp(0, 1)


@dataclass(frozen=True)
class Job:
    name: str
    network: Callable[[], nn.Module]
    spoil: Callable[[Tensor], Tensor]
    steps: int
    learning_rate: float
    batch: tuple[int, int]


def jobs(networks: Path) -> dict[str, Job]:
    denoiser = partial(FFDNet, networks / "ffdnet_color.pth", _NOISE)
    upscaler = partial(SPAN, networks / "team38_span_ch28_slim.pth")
    listed = (
        Job("FFDNet", denoiser, _noisy, 200, 1e-4, (2, 96)),
        Job("SPAN", upscaler, partial(_reduced, factor=4), 300, 2e-4, (4, 128)),
        Job("small denoiser", SmallDenoiser, _noisy, 1000, 3e-3, (2, 96)),
        Job("small upscaler", SmallUpscaler, partial(_reduced, factor=3), 1500, 3e-3, (2, 96)),
    )
    return {job.name: job for job in listed}


def trained(study: Study, job: Job, recipe: Recipe, seed: int, length: int = 1) -> nn.Module:
    """Every loss has the seed's start, crops and noise. `length` multiplies the steps."""
    torch.manual_seed(seed)
    start = job.network().to(study.device)
    if recipe == UNTOUCHED:
        return start
    loss = loss_of(recipe)
    return study.trained(
        [job.name, recipe],
        start,
        lambda network, clean: loss(network(job.spoil(clean)), clean),
        steps=length * job.steps,
        learning_rate=job.learning_rate,
        batch=job.batch,
        seed=seed,
    )


@torch.no_grad()
def restored(job: Job, network: nn.Module, images: list[Tensor]) -> list[Tensor]:
    torch.manual_seed(0)
    return [network(job.spoil(image[None]))[0] for image in images]


def scores(study: Study, job: Job, recipe: Recipe, seed: int, length: int = 1) -> Scores:
    def measure() -> Scores:
        return judge(restored(job, trained(study, job, recipe, seed, length), study.tests), study.tests)

    return study.kept(["scores", job.name, recipe, seed, length, study.side], measure)
