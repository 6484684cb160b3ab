"""Rated pairs in memory, with every third scene set aside from the search."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy.stats import spearmanr
from torch import Tensor

import torch_perceptual as tp
from torch_perceptual._files.ratings import read_ratings


class Rated:
    def __init__(self, path: Path) -> None:
        self.name, self.database = path.name, read_ratings(path)
        scenes = self.database.scenes
        self.is_set_aside = np.isin(scenes, sorted(set(scenes), key=lambda scene: Path(scene).name)[1::3])
        paths = {path for pair in self.database.pairs for path in pair}
        self._images = {path: (255 * tp.read_image(path)).round().byte()[None] for path in paths}

    @torch.no_grad()
    def scores(self, metric: Callable[[Tensor, Tensor], Tensor], chosen: np.ndarray) -> np.ndarray:
        """NaN for the pairs that are not chosen."""
        pairs = zip(self.database.pairs, chosen, strict=True)
        return np.array(
            [
                float(metric(*(self._images[p] / 255 for p in pair))) if wanted else np.nan
                for pair, wanted in pairs
            ]
        )

    def spearman(self, scores: np.ndarray, chosen: np.ndarray) -> float:
        """Within each group, then averaged."""
        groups, badness = self.database.comparable, self.database.badness
        members = [chosen & (groups == group) for group in np.unique(groups[chosen])]
        return float(np.mean([spearmanr(scores[rows], badness[rows]).statistic for rows in members]))
