"""Fine-tune a denoiser and an upscaler that others trained, on our loss and on the baselines."""

import statistics
from pathlib import Path

import torch

from ..tables import markdown
from .judges import JUDGES
from .losses import OURS, RIVAL, SHARP_V1, label, parsed
from .pictures import side_by_side
from .restoration_runs import UNTOUCHED, cells, pretrained_jobs, scores, trained
from .study import Study, parser

COLUMNS = (*JUDGES, "blockiness", "mesh", "halo", "flicker")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--networks", type=Path, required=True, help="the folder of the two weights files")
    arguments.add_argument("--jobs", nargs="+", choices=["FFDNet", "SPAN"], default=["FFDNet", "SPAN"])
    arguments.add_argument(
        "--losses",
        type=parsed,
        nargs="*",
        default=[("LPIPS", 0.05), SHARP_V1],
        help="beside L1 + 0.2 LPIPS and sharp_v2",
    )
    options = arguments.parse_args()
    study = Study(options)
    for job in (job for job in pretrained_jobs(options.networks) if job.name in options.jobs):
        runs = {"untouched": [scores(study, job, UNTOUCHED, options.seeds[0])]}
        runs |= {
            label(r): [scores(study, job, r, seed) for seed in options.seeds]
            for r in (RIVAL, OURS, *options.losses)
        }
        print(markdown([job.name, *COLUMNS], [[name, *cells(each, COLUMNS)] for name, each in runs.items()]))
        for judge in ("LPIPS", "DISTS"):
            start, theirs, ours = (
                statistics.fmean(run[judge] for run in each) for each in list(runs.values())[:3]
            )
            print(
                f"sharp_v2 has {(start - ours) / (start - theirs):.0%} of the baseline's gain under {judge}."
            )
        restorers = {label(r): trained(study, job, r, options.seeds[0]) for r in (UNTOUCHED, RIVAL, OURS)}
        columns = {name: list(restore(torch.stack(study.shown))) for name, restore in restorers.items()}
        side_by_side(columns | {"original": study.shown}, options.output / f"{job.name}.png")


if __name__ == "__main__":
    main()
