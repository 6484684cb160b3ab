"""Train a small denoiser on targets that are a few pixels off, and evaluate it against the true ones."""

from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from skimage.registration import phase_cross_correlation
from torch import Tensor, nn

import torch_perceptual as tp

from ..tables import markdown, spread
from .judges import Scores, judge
from .losses import L1, OURS, Recipe, label, loss_of
from .pictures import side_by_side
from .restorers import SmallDenoiser
from .study import Study, parser

_MARGIN, _NOISE = 8, 25 / 255
_INSIDE = (..., slice(_MARGIN, -_MARGIN), slice(_MARGIN, -_MARGIN))
_COLUMNS = {"PSNR": ".2f", "LPIPS": ".3f", "DISTS": ".3f", "drift": ".2f"}
# Whether the targets are shifted, and whether the loss is wrapped in `Aligned`.
CASES = {
    "true targets": (False, False),
    "shifted targets": (True, False),
    "shifted targets, Aligned": (True, True),
    "true targets, Aligned": (False, True),
}


def random_shifts(count: int, side: int) -> Tensor:
    """Return smooth fields of about 3 pixels. One pixel of that is common to all, as in a camera rig."""
    corners = 1.9 * torch.randn(count, 2, 1, 1) + 0.6 * torch.randn(count, 2, 2, 2)
    corners[:, 1] += 1
    return F.interpolate(corners.clamp(-7, 7), (side, side), mode="bilinear", align_corners=True)


def shifted(images: Tensor, shifts: Tensor) -> Tensor:
    """Quintic splines hardly blur, and nor does a camera that has moved."""
    places = np.indices(images.shape[-2:]) + shifts.numpy()
    moved = [
        [ndimage.map_coordinates(plane, own, order=5, mode="nearest") for plane in image]
        for image, own in zip(images.cpu().numpy(), places, strict=True)
    ]
    return torch.from_numpy(np.array(moved)).to(images)


@torch.no_grad()
def denoised(network: nn.Module, images: list[Tensor]) -> list[Tensor]:
    torch.manual_seed(0)
    return [network((image + _NOISE * torch.randn_like(image))[None])[0] for image in images]


def trained(study: Study, recipe: Recipe, case: str, seed: int) -> nn.Module:
    is_shifted, is_aligned = CASES[case]
    loss = tp.Aligned(loss_of(recipe)) if is_aligned else loss_of(recipe)

    def objective(network: nn.Module, clean: Tensor) -> Tensor:
        noisy, shifts = clean + _NOISE * torch.randn_like(clean), random_shifts(len(clean), clean.shape[-1])
        return loss(network(noisy[_INSIDE]), (shifted(clean, shifts) if is_shifted else clean)[_INSIDE])

    torch.manual_seed(seed)
    options = {"steps": 1000, "learning_rate": 3e-3, "batch": (2, 96 + 2 * _MARGIN), "seed": seed}
    return study.trained(["misaligned", recipe, case], SmallDenoiser(), objective, **options)


def scores(study: Study, recipe: Recipe, case: str, seed: int) -> Scores:
    outputs = denoised(trained(study, recipe, case, seed), study.tests)
    planes = [
        (x.mean(0).cpu().numpy(), y.mean(0).cpu().numpy()) for x, y in zip(study.tests, outputs, strict=True)
    ]
    shifts = [
        phase_cross_correlation(
            np.diff(np.diff(x), axis=0), np.diff(np.diff(y), axis=0), upsample_factor=100, normalization=None
        )[0]
        for x, y in planes
    ]
    drift = float(np.linalg.norm(np.median(shifts, 0)))
    return judge(outputs, study.tests, ("PSNR", "LPIPS", "DISTS")) | {"drift": drift}


def main() -> None:
    options = parser(__doc__).parse_args()
    study, rows = Study(options), []
    for recipe in (L1, OURS):
        for case in CASES:
            name = ["misaligned scores", recipe, case, study.side]
            runs = [
                study.kept([*name, seed], partial(scores, study, recipe, case, seed))
                for seed in options.seeds
            ]
            rows.append(
                [label(recipe), case, *(spread([run[c] for run in runs], s) for c, s in _COLUMNS.items())]
            )
    print(markdown(["loss", "trained on", *_COLUMNS], rows))
    columns = {
        case: denoised(trained(study, OURS, case, options.seeds[0]), study.shown[:3])
        for case in list(CASES)[:3]
    }
    side_by_side(columns | {"original": study.shown[:3]}, options.output / "misaligned.png")


if __name__ == "__main__":
    main()
