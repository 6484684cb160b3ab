"""Fine-tune SPAN on pairs of frames, with and without a loss on their difference."""

from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from ..tables import markdown
from .judges import Scores
from .losses import OURS, loss_of
from .restoration_runs import Job, cells, evaluated, pretrained_jobs
from .study import Study, parser

_JUDGES = ("PSNR", "LPIPS", "DISTS")
# Whether the differences between frames are taken along the motion. Real videos need optical flow for that.
TEMPORAL = {"no temporal term": None, "plain differences": False, "differences along the motion": True}


def scores(study: Study, job: Job, name: str, seed: int) -> Scores:
    loss, follows_motion = loss_of(OURS), TEMPORAL[name]

    def objective(network: nn.Module, clean: Tensor) -> Tensor:
        down, across = torch.randint(1, 4, (2,)).tolist()
        frames = torch.cat([clean[..., :128, :128], clean[..., down : down + 128, across : across + 128]])
        outputs = network(job.spoil(frames))
        if follows_motion is None:
            return loss(outputs, frames)
        pairs = outputs.chunk(2), frames.chunk(2)
        changes = [
            a[..., down:, across:] - b[..., :-down, :-across] if follows_motion else a - b for a, b in pairs
        ]
        return loss(outputs, frames) + loss(*(0.5 + change / 2 for change in changes))

    options = {"steps": job.steps, "learning_rate": job.learning_rate, "batch": (2, 132), "seed": seed}
    network = study.trained(["flicker", name], job.network(), objective, **options)
    return evaluated(study, torch.no_grad()(lambda clean: network(job.spoil(clean))), job.period, _JUDGES)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--networks", type=Path, required=True, help="the folder of the two weights files")
    options = arguments.parse_args()
    study, span, columns, rows = (
        Study(options),
        pretrained_jobs(options.networks)[1],
        (*_JUDGES, "flicker"),
        [],
    )
    for name in TEMPORAL:
        runs = [
            study.kept(["flicker scores", name, s, study.side], partial(scores, study, span, name, s))
            for s in options.seeds
        ]
        rows.append([name, *cells(runs, columns)])
    print(markdown(["SPAN", *columns], rows))


if __name__ == "__main__":
    main()
