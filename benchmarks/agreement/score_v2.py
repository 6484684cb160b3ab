"""How `score_v2` was made: `score_v1`, fitted again so that colour speckle ranks below a good WebP."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

import torch_perceptual as tp
from torch_perceptual.evaluation.learners import FormulaLearner
from torch_perceptual.evaluation.options import Options
from torch_perceptual.evaluation.validation import Evidence, comparisons
from torch_perceptual.files.database import Database
from torch_perceptual.files.pairs import Pair
from torch_perceptual.files.ratings import read_ratings

from ..tables import markdown

_STRENGTH, _MARGIN, _SIDE = 0.01, 0.1, 256
_MSE = 0  # the place of its offset, which stays, since the ratings alone would drop that term


def speckled_and_coded(photographs: Path, folder: Path) -> Database:
    """Return pairs in twos, for each photograph and five crops of it: speckle of σ = 0.1, and WebP at 80."""
    generator, pairs = np.random.default_rng(0), []
    for path in sorted(photographs.glob("*.png")):
        whole = Image.open(path).convert("RGB")
        right, bottom = whole.width - _SIDE, whole.height - _SIDE
        corners = (0, 0), (right, 0), (right, bottom), (right // 2, bottom // 2), (128, 128)
        for image in (whole, *(whole.crop((x, y, x + _SIDE, y + _SIDE)) for x, y in corners)):
            clean, speckled, coded = (
                str(folder / f"{len(pairs)}{end}") for end in (".bmp", "-speckled.bmp", ".webp")
            )
            noise = 25.5 * generator.normal(size=(image.height, image.width, 1)) * [1, -0.509, 0]
            Image.fromarray((image + noise).round().clip(0, 255).astype(np.uint8)).save(speckled)
            image.save(clean)
            image.save(coded, quality=80)
            pairs += [Pair(speckled, clean), Pair(coded, clean)]
    return Database(pairs, np.zeros(len(pairs)), True, None)


def logs(learner: FormulaLearner, offsets: Tensor) -> Tensor:
    return learner._logs(offsets[None], *learner._means)


def fitted(
    rated: FormulaLearner, evidence: Evidence, rows: np.ndarray, speckle: FormulaLearner | None
) -> Tensor:
    """Minimize the objective of `tune`, plus a penalty wherever the speckle is not clearly worse."""
    databases = [comparisons(evidence[rows], groups, 0) for groups in evidence[rows].each_database()]
    offsets, sharpness = torch.zeros(len(rated.names)).double(), torch.ones(len(databases)).double()
    optimizer = torch.optim.LBFGS(
        [offsets.requires_grad_(), sharpness.requires_grad_()], max_iter=60, line_search_fn="strong_wolfe"
    )

    def objective() -> Tensor:
        optimizer.zero_grad()
        scores, total = (
            logs(rated, offsets)[rows],
            _STRENGTH * offsets.square().sum() + 100 * offsets[_MSE] ** 2,
        )
        for (worse, better, share), factor in zip(databases, sharpness.exp(), strict=True):
            margins = factor * (scores[worse] - scores[better])
            total = total + (F.softplus(margins) - torch.tensor(share) * margins).mean() / len(databases)
        if speckle:
            total = total + 3 * (_MARGIN + logs(speckle, offsets).view(-1, 2).diff()).relu().square().sum()
        total.backward()
        return total

    optimizer.step(objective)
    return offsets.detach()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("ratings", type=Path, nargs="+", help="databases, as for torch-perceptual tune")
    options, rows, cpu = parser.parse_args(), [], Options(device="cpu")
    start = tp.TextureNLPD(preset="score_v1", mse_weight=5, color_weight=60)
    with tempfile.TemporaryDirectory() as folder:
        speckle = FormulaLearner(start, [speckled_and_coded(options.photographs, Path(folder))], cpu)
        speckle.measure([], "")
    rated = FormulaLearner(start, [read_ratings(path) for path in options.ratings], cpu)
    (evidence,) = rated.measure([np.zeros(len(rated.names))], "")
    parts = evidence.folds(5, 0)
    scores = [logs(rated, fitted(rated, evidence, ~part, speckle)).numpy() for part in parts]
    rows.append(
        [
            "on scenes left out",
            *(f"{each:.3f}" for each in evidence.agreement(evidence.held_out(parts, scores))),
        ]
    )
    offsets = fitted(rated, evidence, np.ones_like(parts[0]), speckle)
    print(markdown(["", *(path.name for path in options.ratings)], rows))
    print(
        f"The speckle scores at least {(-logs(speckle, offsets).view(-1, 2).diff()).exp().min():.2f} times "
        "as high."
    )
    print(rated.frozen_with(offsets.numpy()))


if __name__ == "__main__":
    main()
