"""Fit both losses to several kinds of images, and train the small denoiser with each result."""

import torch
from skimage import data
from torch import Tensor

import torch_perceptual as tp

from ..tables import markdown
from . import drawings
from .fine_tuned import saved
from .judges import judge
from .pictures import side_by_side
from .restoration_runs import cells
from .restorers import ShuffleDenoiser
from .study import Study, Trainer, parser

JUDGES = ("PSNR", "LPIPS")
_NOISE, _DIM = 0.1, 0.15


def micrographs() -> tuple[list[Tensor], list[Tensor]]:
    """Return the upper parts of three of scikit-image's to train on, and lower parts to report on."""
    arrays = data.cell(), data.immunohistochemistry().mean(-1), data.retina()[350:1050, 350:1050, 1]
    images = [torch.tensor(array / 255).float()[None] for array in arrays]
    return [image[:, :-192] for image in images], [image[:, -192:, 160:352] for image in images]


def denoised(trainer: Trainer, tests: list[Tensor], weights: str, seed: int, light: float) -> list[Tensor]:
    """Only the loss sees the images dimmed by `light`, as if the network normalized its input."""
    torch.manual_seed(seed)
    loss = tp.load(weights)
    network = trainer.trained(
        ["fitted", weights, light],
        ShuffleDenoiser(channels=len(tests[0])),
        lambda network, clean: loss(light * network(clean + _NOISE * torch.randn_like(clean)), light * clean),
        steps=2400,
        learning_rate=2e-3,
        batch=(4, 64),
        seed=seed,
    )
    torch.manual_seed(0)
    with torch.no_grad():
        return [
            network((image + _NOISE * torch.randn_like(image))[None])[0].expand(3, -1, -1) for image in tests
        ]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--loss", choices=["nlpd", "texture-nlpd"], default="nlpd")
    options, rows = arguments.parse_args(), []
    study, grey, drawn = (
        Study(options),
        *(Trainer(options.output, name) for name in ("micrographs", "drawings")),
    )
    grey.photographs, grey_tests = micrographs()
    kinds = drawings.drawing, drawings.text
    drawn.photographs = [draw(384, seed) for seed in range(4) for draw in kinds]
    domains = {"micrographs": (grey, grey_tests, 1.0)}
    if options.loss == "nlpd":
        start, purposes = tp.NLPD(), ["training", "scoring"]
        domains["photographs"] = study, study.tests, 1.0
    else:
        start, purposes = tp.TextureNLPD(), ["training"]
        domains["dark scenes"] = study, study.tests, _DIM
        domains["drawings"] = drawn, [draw(240, seed) for seed in (7, 8) for draw in kinds], 1.0
    for name, (trainer, tests, light) in domains.items():
        truth, images = [image.expand(3, -1, -1) for image in tests], [light * x for x in trainer.photographs]
        losses = {"not fitted": start} | {
            f"fitted for {purpose}": tp.fit(images, options.loss, purpose=purpose) for purpose in purposes
        }
        columns = {"original": truth[:3]}
        for label, loss in losses.items():
            weights = saved(loss, options.output)
            runs = [denoised(trainer, tests, weights, seed, light) for seed in options.seeds]
            rows.append([name, label, *cells([judge(run, truth, JUDGES) for run in runs], JUDGES)])
            columns[label] = runs[0][:3]
        side_by_side(columns, options.output / f"fitted_{options.loss}_{name.replace(' ', '_')}.png")
    print(markdown(["images", options.loss, *JUDGES], rows))


if __name__ == "__main__":
    main()
