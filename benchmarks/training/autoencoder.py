"""Fine-tune the decoder of TAEF2 on our loss and on L1 + LPIPS. taesd must be on `PYTHONPATH`."""

import time
from functools import partial
from pathlib import Path

import torch
from torch import nn

from ..tables import markdown
from .judges import Scores, judge
from .losses import OURS, RIVAL, Recipe, label, loss_of
from .pictures import side_by_side
from .restoration_runs import UNTOUCHED, cells
from .study import Study, parser

JUDGES = ("PSNR", "SSIMULACRA2", "LPIPS", "DISTS", "DINOv2")


def pretrained() -> tuple[nn.Module, nn.Module]:
    import taesd

    folder = Path(taesd.__file__).parent
    whole = taesd.TAESD(str(folder / "taef2_encoder.pth"), str(folder / "taef2_decoder.pth"))
    return whole.encoder.requires_grad_(False), whole.decoder


def trained(study: Study, recipe: Recipe, seed: int) -> nn.Module:
    encoder, decoder = (part.to(study.device) for part in pretrained())
    if recipe != UNTOUCHED:
        loss = loss_of(recipe)
        decoder = study.trained(
            ["TAEF2", recipe],
            decoder,
            lambda decoder, image: loss(decoder(encoder(image)), image),
            steps=150,
            learning_rate=3e-5,
            batch=(1, 96),
            seed=seed,
        )
    return nn.Sequential(encoder, decoder).requires_grad_(False)


def scores(study: Study, recipe: Recipe, seed: int) -> Scores:
    start = time.process_time()
    network, tests = trained(study, recipe, seed), [image[:, 56:280, 56:280] for image in study.tests]
    seconds = time.process_time() - start
    return judge([network(image[None])[0] for image in tests], tests, JUDGES) | {"seconds": seconds}


def main() -> None:
    options = parser(__doc__).parse_args()
    study, rows, columns = Study(options), [], {}
    for recipe in (UNTOUCHED, ("LPIPS", 0.05), RIVAL, OURS):
        seeds = options.seeds[: 1 if recipe == UNTOUCHED else None]
        runs = [
            study.kept(["TAEF2 scores", recipe, seed], partial(scores, study, recipe, seed)) for seed in seeds
        ]
        rows.append([label(recipe), *cells(runs, (*JUDGES, "seconds"))])
        columns[label(recipe)] = list(trained(study, recipe, seeds[0])(torch.stack(study.shown[:3])))
    print(markdown(["loss", *JUDGES, "seconds"], rows))
    side_by_side(columns | {"original": study.shown[:3]}, options.output / "TAEF2.png")


if __name__ == "__main__":
    main()
