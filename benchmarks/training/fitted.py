"""Fit NLPD to photographs and to grey micrographs, and train the small denoiser with each result."""

import torch
from skimage import data
from torch import Tensor

import torch_perceptual as tp

from ..tables import markdown
from .fine_tuned import saved
from .judges import judge
from .pictures import side_by_side
from .restoration_runs import cells
from .restorers import ShuffleDenoiser
from .study import Study, Trainer, parser

JUDGES = ("PSNR", "LPIPS")


def micrographs() -> tuple[list[Tensor], list[Tensor]]:
    """Return the upper parts of three of scikit-image's to train on, and lower parts to report on."""
    arrays = data.cell(), data.immunohistochemistry().mean(-1), data.retina()[350:1050, 350:1050, 1]
    images = [torch.tensor(array / 255).float()[None] for array in arrays]
    return [image[:, :-192] for image in images], [image[:, -192:, 160:352] for image in images]


def denoised(
    trainer: Trainer, tests: list[Tensor], weights: str, seed: int, noise: float = 0.1
) -> list[Tensor]:
    torch.manual_seed(seed)
    loss = tp.load(weights)
    network = trainer.trained(
        ["fitted", weights, noise],
        ShuffleDenoiser(channels=len(tests[0])),
        lambda network, clean: loss(network(clean + noise * torch.randn_like(clean)), clean),
        steps=2400,
        learning_rate=2e-3,
        batch=(4, 64),
        seed=seed,
    )
    torch.manual_seed(0)
    with torch.no_grad():
        return [
            network((image + noise * torch.randn_like(image))[None])[0].expand(3, -1, -1) for image in tests
        ]


def main() -> None:
    options = parser(__doc__).parse_args()
    study, grey, rows = Study(options), Trainer(options.output, "micrographs"), []
    grey.photographs, grey_tests = micrographs()
    for name, trainer, tests in (("photographs", study, study.tests), ("micrographs", grey, grey_tests)):
        truth = [image.expand(3, -1, -1) for image in tests]
        losses = {"not fitted": tp.NLPD()} | {
            f"fitted for {purpose}": tp.fit(trainer.photographs, purpose=purpose)
            for purpose in ("training", "scoring")
        }
        columns = {"original": truth[:3]}
        for label, loss in losses.items():
            runs = [denoised(trainer, tests, saved(loss, options.output), seed) for seed in options.seeds]
            rows.append([name, label, *cells([judge(run, truth, JUDGES) for run in runs], JUDGES)])
            columns[label] = runs[0][:3]
        side_by_side(columns, options.output / f"fitted_{name}.png")
    print(markdown(["images", "NLPD", *JUDGES], rows))


if __name__ == "__main__":
    main()
