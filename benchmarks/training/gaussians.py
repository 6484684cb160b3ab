"""Fit 2D Gaussians to one image at a time. Nothing is learned across images, so each pixel meets the loss."""

import torch
from torch import Tensor

from . import artefact_measures as measures
from .judges import Scores, judge, rounded
from .losses import Recipe, loss_of
from .restorers import Gaussians
from .study import Study

_SIDE = 64


def images(study: Study) -> list[Tensor]:
    """Return the middle of a photograph and of a drawing."""
    return [image[:, 64 : 64 + _SIDE, 64 : 64 + _SIDE] for image in (study.shown[1], study.shown[3])]


def fitted(study: Study, recipe: Recipe, seed: int) -> list[Tensor]:
    loss, results = loss_of(recipe), []
    for index, image in enumerate(images(study)):
        torch.manual_seed(seed)
        model = study.trained(
            ["Gaussians", index, recipe],
            Gaussians(_SIDE),
            lambda model, _, image=image: loss(model(), image[None]),
            steps=400,
            learning_rate=0.03,
            batch=(1, 1),
            seed=seed,
        )
        results.append(model()[0].detach())
    return results


def scores(study: Study, recipe: Recipe, seed: int, judges: tuple[str, ...]) -> Scores:
    results, truth = rounded(torch.stack(fitted(study, recipe, seed))), torch.stack(images(study)).cpu()
    return judge(list(results), list(truth), judges) | {
        "chroma PSNR": measures.chroma_psnr(results, truth),
        "halo": measures.halo(results[:1], truth[:1]),
        "halo in drawings": measures.halo(results[1:], truth[1:]),
    }
