"""What the Weber and adaptive losses are for: noise in linear light, and targets whose lighting is off."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

import torch_perceptual as tp

from ..tables import markdown, spread
from .judges import Scores, judge
from .losses import Loss
from .restorers import SmallDenoiser
from .study import Study, parser

Change = Callable[[Tensor], Tensor]

_PHOTONS, _NOISE = 100, 25 / 255  # at white; and of the second job
_JUDGES = {"PSNR": ".2f", "SSIMULACRA2": ".1f", "butteraugli": ".2f", "LPIPS": ".3f"}


def tone_mapped(light: Tensor) -> Tensor:
    """A power of 1 / 2.2, and its tangent near black, where a prediction may be negative."""
    above = light.clamp(min=1e-3)
    return above ** (1 / 2.2) * (1 + (light - above) / (2.2 * above))


def relit(images: Tensor) -> Tensor:
    """One in four is multiplied by a smooth gain of about ±30%."""
    gains = F.interpolate(
        0.3 * torch.randn_like(images[:, :1, :3, :3]), images.shape[-2:], mode="bicubic"
    ).exp()
    return torch.where(torch.rand_like(images[:, :1, :1, :1]) < 0.25, (images * gains).clamp(max=1), images)


IN_LINEAR_LIGHT: dict[str, Loss] = {
    "MSE": F.mse_loss,
    "L1": F.l1_loss,
    "relative MSE": lambda y, x: ((y - x).square() / (y.detach().square() + 0.01)).mean(),
    "MSE after a gamma curve": lambda y, x: F.mse_loss(tone_mapped(y), tone_mapped(x)),
    "WeberDistance()": tp.WeberDistance(),
    "WeberDistance(exponent=0.5, offset=0.001)": tp.WeberDistance(exponent=0.5, offset=0.001),
}
WITH_RELIT_TARGETS: dict[str, Loss] = {
    "MSE": F.mse_loss,
    "L1": F.l1_loss,
    "AdaptiveDistortion(invariances=[])": tp.AdaptiveDistortion(invariances=[]),
    "AdaptiveDistortion()": tp.AdaptiveDistortion(),
    "the same with Intensity(tolerance=240)": tp.AdaptiveDistortion(
        invariances=[tp.invariances.Intensity(240)]
    ),
}


def run(
    study: Study, name: list[str], loss: Loss, seed: int, spoil: Change, target: Change, shown: Change
) -> Scores:
    torch.manual_seed(seed)
    options = {"steps": 800, "learning_rate": 3e-3, "batch": (4, 48), "seed": seed}
    model = study.trained(name, SmallDenoiser(), lambda net, x: loss(net(spoil(x)), target(x)), **options)
    torch.manual_seed(0)
    with torch.no_grad():
        return judge(
            [shown(model(spoil(image[None])))[0] for image in study.tests], study.tests, tuple(_JUDGES)
        )


JOBS = {
    "photon noise": (
        IN_LINEAR_LIGHT,
        lambda x: torch.poisson(_PHOTONS * x**2.2) / _PHOTONS,
        lambda x: x**2.2,
        tone_mapped,
    ),
    "relit targets": (WITH_RELIT_TARGETS, lambda x: x + _NOISE * torch.randn_like(x), relit, torch.clone),
}


def main() -> None:
    options = parser(__doc__).parse_args()
    study = Study(options)
    for job, (losses, *changes) in JOBS.items():
        rows = []
        for name, loss in losses.items():
            runs = [
                study.kept(
                    [job, name, seed, study.side], partial(run, study, [job, name], loss, seed, *changes)
                )
                for seed in options.seeds
            ]
            rows.append([name, *(spread([each[j] for each in runs], style) for j, style in _JUDGES.items())])
        print(markdown([job, *_JUDGES], rows), flush=True)


if __name__ == "__main__":
    main()
