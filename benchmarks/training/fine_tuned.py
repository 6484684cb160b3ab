"""Tune a loss on rated sets and on simulated raters, and then train small networks with each result."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor
from torchvision.transforms.v2.functional import gaussian_blur

import torch_perceptual as tp

from ..tables import markdown
from . import artefact_measures as measures
from .judges import rounded
from .pictures import side_by_side
from .restoration_runs import FROM_A_RANDOM_START, trained
from .study import Study, parser

JOBS = FROM_A_RANDOM_START[:2]
LOSSES: dict[str, Callable[[], tp.Metric]] = {"TextureNLPD": tp.TextureNLPD, "NLPD": tp.NLPD}
# How much each simulated rater minds blur, grain and false colour.
TASTES = {"dislikes blur": (1, 0.1, 0.1), "dislikes grain": (0.1, 1, 0.3), "ignores colour": (1, 1, 0)}


def write_ratings(study: Study, taste: tuple[float, ...], folder: Path) -> Path:
    """Rate crops with random amounts of the three by a weighted sum of those amounts."""
    torch.manual_seed(0)
    folder.mkdir(parents=True, exist_ok=True)
    lines = ["distorted,reference,dmos"]
    for scene, clean in enumerate(study.crops(12, 96).cpu()):
        images = {f"{scene}.png": clean}
        for index, amounts in enumerate(torch.rand(12, 3)):
            blur, grain, colour = amounts.tolist()
            speckle = torch.randn(96, 96) * torch.tensor([1, -0.509, 0])[:, None, None]
            noise = 0.04 * (grain * torch.randn(96, 96) + colour * speckle)
            images[f"{scene}-{index}.png"] = gaussian_blur(clean, 9, 0.3 + 1.2 * blur) + noise
            lines.append(f"{scene}-{index}.png,{scene}.png,{amounts @ torch.tensor(taste).float():.4f}")
        for name, image in images.items():
            Image.fromarray((255 * rounded(image)).round().byte().permute(1, 2, 0).numpy()).save(
                folder / name
            )
    (folder / "ratings.csv").write_text("\n".join(lines))
    return folder


def saved(metric: tp.Metric, folder: Path) -> str:
    """Name the file after its content, so that a kept run belongs to these very weights."""
    metric.save(path := folder / "weights.json")
    return str(path.replace(folder / f"{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}.json"))


def tuned(start: tp.Metric, ratings: Path, purpose: str, folder: Path) -> tuple[str, float, float]:
    found = tp.tune(ratings, start, purpose=purpose, device="cpu")
    return saved(found.metric, folder), found.before[str(ratings)], found.after[str(ratings)]


def outcome(study: Study, weights: str, seeds: list[int]) -> tuple[list[str], list[Tensor]]:
    """Return each job's PSNR, mesh and sharpness, and some of its pictures."""
    truth, cells, pictures = torch.stack(study.tests).cpu(), [], []
    for job in JOBS:
        restorers = [trained(study, job, ("saved", weights), seed) for seed in seeds]
        images = torch.cat([rounded(restore(torch.stack(study.tests))) for restore in restorers])
        true = truth.repeat(len(seeds), 1, 1, 1)
        psnr = -10 * F.mse_loss(images, true, reduction="none").mean((1, 2, 3)).log10().mean()
        sharpness = measures.luma(images).diff().abs().mean() / measures.luma(true).diff().abs().mean()
        cells += [f"{psnr:.2f}", f"{measures.mesh(images, true, job.period):.2f}", f"{sharpness:.2f}"]
        pictures += restorers[0](torch.stack(study.shown[:2]))
    return cells, pictures


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--ratings", type=Path, nargs="*", default=[], help="databases, as for tune")
    arguments.add_argument("--loss", choices=list(LOSSES), default="TextureNLPD")
    options = arguments.parse_args()
    study, start, folder = Study(options), LOSSES[options.loss](), options.output
    sets = [write_ratings(study, taste, folder / name) for name, taste in TASTES.items()] + options.ratings
    header = ["ratings", "before", "for training", "for scoring"]
    header += [f"{job.name}, {name}" for job in JOBS for name in ("PSNR", "mesh", "sharpness")]
    cells, pictures = outcome(study, saved(start, folder), options.seeds)
    columns = {"original": study.shown[:2] * len(JOBS), "untuned": pictures}
    print(markdown(header, [["untuned", "", "", "", *cells]]), end="", flush=True)
    for ratings in sets:
        (weights, before, bounded), (_, _, free) = (
            study.kept(
                [options.loss, ratings.name, purpose], lambda r=ratings, p=purpose: tuned(start, r, p, folder)
            )
            for purpose in ("training", "scoring")
        )
        cells, columns[ratings.name] = outcome(study, weights, options.seeds)
        print(
            f"| {ratings.name} | {before:.3f} | {bounded:.3f} | {free:.3f} | {' | '.join(cells)} |",
            flush=True,
        )
    side_by_side(columns, folder / f"tuned_{options.loss}.png")


if __name__ == "__main__":
    main()
