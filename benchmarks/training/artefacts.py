"""Train small networks from a random start on each loss, and measure and show their artefacts."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..tables import markdown
from . import codec_runs, gaussians
from .judges import Scores
from .losses import L1, OURS, RIVAL, Recipe, label, parsed
from .pictures import side_by_side
from .restoration_runs import FROM_A_RANDOM_START, Job, Restorer, cells, evaluated, trained
from .study import Study, parser

JUDGES = ("PSNR", "SSIMULACRA2", "LPIPS", "DISTS")
ON_REQUEST = ("shadow PSNR", "CIEDE2000")
COLUMNS = (*JUDGES, *ON_REQUEST, "chroma PSNR", "blockiness", "mesh", "halo", "halo in drawings", "flicker")

Training = Callable[[Study, Recipe, int], Restorer]


def _codec(study: Study, recipe: Recipe, seed: int) -> Restorer:
    codec = codec_runs.trained(study, recipe, codec_runs.LAMBDAS[0], seed)[0]
    return torch.no_grad()(lambda images: codec(images)[0])


def _restorer(job: Job, study: Study, recipe: Recipe, seed: int) -> Restorer:
    return trained(study, job, recipe, seed)


# Each job's training, and the period of the patterns that its network can paint.
JOBS: dict[str, tuple[Training, int]] = {
    **{job.name: (partial(_restorer, job), job.period) for job in FROM_A_RANDOM_START},
    "codec": (_codec, 8),
}


def scores(study: Study, job: str, recipe: Recipe, seed: int, judges: tuple[str, ...] = JUDGES) -> Scores:
    if job == "Gaussians":
        return gaussians.scores(study, recipe, seed, judges)
    train, period = JOBS[job]
    name = ["artefacts", job, recipe, seed, study.side, judges]
    return study.kept(name, lambda: evaluated(study, train(study, recipe, seed), period, judges))


def shown(study: Study, job: str, recipe: Recipe, seed: int) -> list[Tensor]:
    if job == "Gaussians":
        return gaussians.fitted(study, recipe, seed)
    return list(JOBS[job][0](study, recipe, seed)(torch.stack(study.shown)))


def main() -> None:
    arguments = parser(__doc__)
    losses = [L1, ("LPIPS", 0.05), RIVAL, OURS]
    arguments.add_argument("--losses", type=parsed, nargs="+", default=losses, help="such as L1 or LPIPS:0.2")
    arguments.add_argument("--jobs", nargs="+", choices=[*JOBS, "Gaussians"], default=[*JOBS, "Gaussians"])
    arguments.add_argument("--judges", nargs="+", choices=JUDGES + ON_REQUEST, default=JUDGES)
    options = arguments.parse_args()
    study = Study(options)
    untouched = study.kept(["true images", study.side], lambda: evaluated(study, torch.clone, 4, ("LPIPS",)))
    print("On the true images:", ", ".join(f"{name} {untouched[name]:.2f}" for name in COLUMNS[-5:]), "\n")
    for job in options.jobs:
        runs = {
            label(r): [scores(study, job, r, seed, tuple(options.judges)) for seed in options.seeds]
            for r in options.losses
        }
        columns = [name for name in COLUMNS if name in next(iter(runs.values()))[0]]
        print(
            markdown([job, *columns], [[name, *cells(each, columns)] for name, each in runs.items()]),
            flush=True,
        )
        pictures = {label(recipe): shown(study, job, recipe, options.seeds[0]) for recipe in options.losses}
        originals = gaussians.images(study) if job == "Gaussians" else study.shown
        side_by_side(pictures | {"original": originals}, options.output / f"{job.replace(' ', '_')}.png")


if __name__ == "__main__":
    main()
