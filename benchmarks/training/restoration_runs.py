"""Train one network on one loss, and evaluate it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..tables import spread
from . import artefact_measures as measures
from .judges import JUDGES, Scores, judge, rounded
from .losses import Recipe, loss_of
from .restorers import SPAN, Autoencoder, FFDNet, ShuffleDenoiser, SmallUpscaler
from .study import Study

UNTOUCHED: Recipe = ("untouched", None)
_THREE_DIGITS = ("LPIPS", "DISTS", "DINOv2", "halo")

Restorer = Callable[[Tensor], Tensor]


def _noisy(clean: Tensor, sigma: float) -> Tensor:
    return clean + sigma * torch.randn_like(clean)


def _reduced(clean: Tensor, factor: int) -> Tensor:
    return F.interpolate(clean, scale_factor=1 / factor, mode="bicubic", antialias=True).clamp(0, 1)


@dataclass(frozen=True)
class Job:
    name: str
    network: Callable[[], nn.Module]
    spoil: Callable[[Tensor], Tensor]
    steps: int
    learning_rate: float
    batch: tuple[int, int]  # the number of crops and their side
    period: int = 4  # the patterns that the network can paint repeat after this many pixels
    with_drawings: bool = True


FROM_A_RANDOM_START = (
    Job("small denoiser", ShuffleDenoiser, partial(_noisy, sigma=0.1), 2400, 2e-3, (4, 64)),
    Job("weak decoder", partial(Autoencoder, transposed=False), torch.clone, 1000, 3e-3, (4, 64)),
    Job("transposed decoder", partial(Autoencoder, transposed=True), torch.clone, 1000, 3e-3, (4, 64)),
    Job("small upscaler", SmallUpscaler, partial(_reduced, factor=3), 1500, 3e-3, (2, 96), period=3),
)


def pretrained_jobs(networks: Path) -> tuple[Job, Job]:
    denoiser = partial(FFDNet, networks / "ffdnet_color.pth", 35 / 255)
    upscaler = partial(SPAN, networks / "team38_span_ch28_slim.pth")
    return (
        Job("FFDNet", denoiser, partial(_noisy, sigma=35 / 255), 200, 1e-4, (2, 96), with_drawings=False),
        Job("SPAN", upscaler, partial(_reduced, factor=4), 300, 2e-4, (4, 128), with_drawings=False),
    )


def trained(study: Study, job: Job, recipe: Recipe, seed: int) -> Restorer:
    """Return a function from clean images to restored ones. The seed fixes the start, crops and noise."""
    torch.manual_seed(seed)
    network = job.network().to(study.device)
    if recipe != UNTOUCHED:
        loss = loss_of(recipe)
        network = study.trained(
            [job.name, recipe],
            network,
            lambda network, clean: loss(network(job.spoil(clean)), clean),
            steps=job.steps,
            learning_rate=job.learning_rate,
            batch=job.batch,
            seed=seed,
            with_drawings=job.with_drawings,
        )

    @torch.no_grad()
    def restore(clean: Tensor) -> Tensor:
        torch.manual_seed(0)
        return torch.cat([network(job.spoil(image[None])) for image in clean])

    return restore


def evaluated(study: Study, restore: Restorer, period: int, judges: tuple[str, ...] = JUDGES) -> Scores:
    """Return the scores of the evaluation metrics and of the artefact measures."""
    truth, drawn = torch.stack(study.tests), torch.stack(study.drawn_tests)
    images, drawings = rounded(restore(truth)), rounded(restore(drawn))
    return judge(list(images), list(truth), judges) | {
        "chroma PSNR": measures.chroma_psnr(images, truth.cpu()),
        "blockiness": measures.blockiness(images, period),
        "mesh": measures.mesh(images, truth.cpu(), period),
        "halo": measures.halo(images, truth.cpu()),
        "halo in drawings": measures.halo(drawings, drawn.cpu()),
        "flicker": measures.flicker(restore, truth[..., :144, :144]),
    }


def scores(study: Study, job: Job, recipe: Recipe, seed: int, judges: tuple[str, ...] = JUDGES) -> Scores:
    return study.kept(
        ["scores", job.name, recipe, seed, study.side, judges],
        lambda: evaluated(study, trained(study, job, recipe, seed), job.period, judges),
    )


def cells(runs: list[Scores], columns: Sequence[str]) -> list[str]:
    """Return each column's mean over the seeds, with its standard deviation."""
    return [
        spread([run[name] for run in runs], ".3f" if name in _THREE_DIGITS else ".2f") for name in columns
    ]
