"""Train a small denoiser on HDR panoramas or on renders, and evaluate it after tone mapping."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_perceptual as tp

from ..tables import markdown, spread
from . import baselines
from .judges import Scores, judge
from .pictures import side_by_side
from .restorers import ShuffleDenoiser
from .study import Trainer

_PHOTONS, _READ_NOISE = 60, 0.01  # at a value of 1; middle grey is 0.18
_EXPOSURES = (0.25, 1, 4)
_COLUMNS = {"PSNR": ".2f", "LPIPS": ".3f", "DISTS": ".3f", "HDR-FLIP": ".4f"}


def _mu_law(light: Tensor) -> Tensor:
    """Return the usual curve of HDR reconstruction, with μ = 5000 and white at 16."""
    return light.sign() * (5000 / 16 * light.abs()).log1p() / np.log(5001)


def _mixture(y: Tensor, x: Tensor) -> Tensor:
    return 0.16 * F.l1_loss(y, x) + 0.84 * baselines.ms_ssim(y, x)


LOSSES: dict[str, baselines.Loss] = {
    "L1": F.l1_loss,
    "relative L2, as in RawNeRF": lambda y, x: ((y - x) / (y.detach().abs() + 1e-3)).square().mean(),
    "L1 after the μ-law": lambda y, x: F.l1_loss(_mu_law(y), _mu_law(x)),
    "Weberized(L1 + MS-SSIM)": tp.Weberized(_mixture),
    "WeberDistance()": tp.WeberDistance(),
    "Weberized(sharp_v2)": tp.Weberized(tp.TextureNLPD(preset="sharp_v2")),
}


class Denoiser(nn.Module):
    """It takes and returns linear light, and works on its logarithm, as denoisers of renders do."""

    def __init__(self) -> None:
        super().__init__()
        self.network = ShuffleDenoiser()

    def forward(self, light: Tensor) -> Tensor:
        encoded = self.network(0.23 * (light / 0.04).asinh())
        return 0.04 * (encoded.clamp(-4, 4) / 0.23).sinh()


def panoramas(folder: Path) -> list[Tensor]:
    """Return the middle half of each panorama's rows, scaled to a geometric mean of 0.18."""
    arrays = [cv2.imread(str(path), cv2.IMREAD_UNCHANGED) for path in sorted(folder.glob("*.hdr"))]
    images = [
        torch.from_numpy(a[len(a) // 4 : -len(a) // 4, :, ::-1].copy()).permute(2, 0, 1) for a in arrays
    ]
    return [0.18 * image / (image.mean(0) + 1e-6).log().mean().exp() for image in images]


def _photographed(light: Tensor) -> Tensor:
    return torch.poisson(_PHOTONS * light) / _PHOTONS + _READ_NOISE * torch.randn_like(light)


def shown(light: Tensor, exposure: float = 1) -> Tensor:
    """Return the light after Reinhard's curve and a gamma of 2.2."""
    exposed = exposure * light.clamp(min=0)
    return (exposed / (1 + exposed)) ** (1 / 2.2)


def _evaluated(outputs: list[Tensor], truth: list[Tensor]) -> Scores:
    import flip_evaluator

    mapped = ([shown(image, each) for image in images for each in _EXPOSURES] for images in (outputs, truth))
    arrays = (
        [image.clamp(min=0).permute(1, 2, 0).contiguous().numpy() for image in each]
        for each in (truth, outputs)
    )
    flips = [
        flip_evaluator.evaluate(x, y, "HDR", parameters={"numExposures": 4})[1]
        for x, y in zip(*arrays, strict=True)
    ]
    return judge(*mapped, ("PSNR", "LPIPS", "DISTS")) | {"HDR-FLIP": float(np.mean(flips))}


def compare(
    trainer: Trainer,
    job: str,
    images: list[Tensor],
    pair: Callable[[Tensor], tuple[Tensor, Tensor]],
    seeds: list[int],
    pictured: list[Tensor],
) -> None:
    """`pair` makes noisy and clean batches of `images`. Every fourth image is kept for the evaluation."""
    trainer.photographs = [image for index, image in enumerate(images) if index % 4 != 3]
    torch.manual_seed(0)
    (noisy, truth), (noisy_pictures, true_pictures) = (
        pair(torch.stack([image[:, :192, :192] for image in each])) for each in (images[3::4], pictured)
    )

    def denoised(name: str, seed: int, inputs: Tensor) -> list[Tensor]:
        def objective(network: nn.Module, crops: Tensor) -> Tensor:
            given, clean = pair(crops)
            return LOSSES[name](network(given), clean)

        torch.manual_seed(seed)
        options = {"steps": 2400, "learning_rate": 2e-3, "batch": (4, 64), "seed": seed}
        return list(trainer.trained([job, name], Denoiser(), objective, **options)(inputs).detach())

    def measured(name: str, seed: int) -> Scores:
        return _evaluated(denoised(name, seed, noisy), list(truth))

    rows = []
    for name in LOSSES:
        runs = [trainer.kept(["scores", job, name, seed], partial(measured, name, seed)) for seed in seeds]
        rows.append(
            [name, *(spread([run[column] for run in runs], style) for column, style in _COLUMNS.items())]
        )
    print(markdown([job, *_COLUMNS], rows), flush=True)
    columns = (
        {"input": noisy_pictures}
        | {name: denoised(name, seeds[0], noisy_pictures) for name in ("L1", *list(LOSSES)[3:])}
        | {"original": true_pictures}
    )
    side_by_side(
        {name: list(map(shown, each)) for name, each in columns.items()}, trainer.output / f"{job}.png"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panoramas", type=Path, help="a folder of Radiance .hdr files")
    parser.add_argument(
        "--renders", action="store_true", help="denoise renders that they light; needs mitsuba"
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    trainer = Trainer(options.output, "linear light")
    if options.renders:
        from .renders import rendered

        paths = sorted(options.panoramas.glob("*.hdr"))[:16]
        images = [trainer.kept(["render", path.name], partial(rendered, path.name, path)) for path in paths]
        by_lamp = [rendered(name) for name in ("first", "second")]
        compare(trainer, "renders", images, lambda crops: crops.chunk(2, 1), options.seeds, by_lamp)
    else:
        images = panoramas(options.panoramas)
        compare(trainer, "panoramas", images, lambda x: (_photographed(x), x), options.seeds, images[3:12:4])


if __name__ == "__main__":
    main()
