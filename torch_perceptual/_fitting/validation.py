"""Find offsets that make a metric rank pairs as people do, and choose how far to trust them.

Near its starting weights, the logarithm of a pair's score is linear in the offsets. One pass over
the images measures that line for every pair; the hundreds of fits of a nested cross-validation
then need no image.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from .._agreement.statistics import spearman

STRENGTHS = (math.inf, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003)  # the first means no tuning
_LARGEST_OFFSET = 0.9  # the line holds that far, and no weight can vanish
_MOST_COMPARISONS = 20_000
_AS_GOOD = 0.005  # Spearman correlations this close count as equal
_GAIN_TO_SPARE = 1 / 3  # the last of a gain takes the largest offsets, and often comes from one scene
_WORST_LOSS = 0.01  # what a database that was left out may lose


@dataclass
class Evidence:
    """One entry for each rated pair."""

    logs: np.ndarray
    slopes: np.ndarray  # (pairs, offsets)
    badness: np.ndarray
    databases: np.ndarray
    scenes: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Evidence":
        return Evidence(*(column[chosen] for column in vars(self).values()))

    def each_database(self) -> list[np.ndarray]:
        return [self.databases == database for database in np.unique(self.databases)]

    def agreement(self, logs: np.ndarray) -> np.ndarray:
        """Spearman's correlation in each database; 0 where it is undefined."""
        return np.nan_to_num([spearman(logs[rows], self.badness[rows]) for rows in self.each_database()])

    def held_out_agreement(self, parts: list[np.ndarray], scores: list[np.ndarray]) -> np.ndarray:
        """`agreement`, where each part is judged by the scores of a metric that was tuned without it.

        Differently tuned metrics have different scales. So what is pooled is each pair's rank among
        all pairs of its database.
        """
        ranks = np.zeros(len(self.logs))
        for part, values in zip(parts, scores, strict=True):
            for rows in self.each_database():
                ranks[rows & part] = stats.rankdata(values[rows])[part[rows]]
        return self.agreement(ranks)

    def folds(self, count: int, seed: int) -> list[np.ndarray]:
        """Deal whole scenes out like cards, so that each fold gets its share of each database."""
        order = np.random.default_rng(seed).permutation(len(self.scenes))
        dealt = list(dict.fromkeys(self.scenes[order[np.argsort(self.databases[order], kind="stable")]]))
        return [np.isin(self.scenes, dealt[fold::count]) for fold in range(min(count, len(dealt)))]


def fit_offsets(evidence: Evidence, strength: float, seed: int) -> np.ndarray:
    """Lower a logistic loss on which of two pairs people found worse, plus `strength · |offsets|²`.

    Only pairs of one database are compared, so each keeps its own scale, and all count equally.
    """
    count = evidence.slopes.shape[1]
    groups = [_comparisons(evidence[rows], seed) for rows in evidence.each_database()]
    groups = [group for group in groups if len(group[0])]
    if math.isinf(strength) or not groups:
        return np.zeros(count)

    def loss_and_gradient(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        offsets, gradient = unknowns[:count], np.zeros_like(unknowns)
        loss, gradient[:count] = strength * offsets @ offsets, 2 * strength * offsets
        # Each database has a sharpness of its own, so that merely spreading the scores gains nothing.
        for index, (gaps, slopes) in enumerate(groups, count):
            sharpness = np.exp(unknowns[index])
            margins = sharpness * (gaps + slopes @ offsets)
            pull = special.expit(-margins) / len(margins) / len(groups)
            loss += np.logaddexp(0, -margins).mean() / len(groups)
            gradient[:count] -= sharpness * (pull @ slopes)
            gradient[index] = -pull @ margins
        return loss, gradient

    bounds = [(-_LARGEST_OFFSET, _LARGEST_OFFSET)] * count + [(-2.0, 5.0)] * len(groups)
    start = np.r_[np.zeros(count), np.ones(len(groups))]
    return optimize.minimize(loss_and_gradient, start, jac=True, bounds=bounds, method="L-BFGS-B").x[:count]


def _comparisons(evidence: Evidence, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Differences of the logs and of the slopes, from the better pair to the worse."""
    size = len(evidence.logs)
    if size * size <= 2 * _MOST_COMPARISONS:
        first, second = np.indices((size, size)).reshape(2, -1)
    else:
        first, second = np.random.default_rng(seed).integers(size, size=(2, 2 * _MOST_COMPARISONS))
    is_worse = evidence.badness[first] > evidence.badness[second]
    worse, better = first[is_worse], second[is_worse]
    return evidence.logs[worse] - evidence.logs[better], evidence.slopes[worse] - evidence.slopes[better]


def choose_strength(evidence: Evidence, folds: int, seed: int) -> float:
    """The strongest that does about as well as the best on unseen scenes, and harms no unseen database."""
    start = evidence.agreement(evidence.logs)
    by_scene, by_database = evidence.folds(folds, seed), evidence.each_database()
    merits = {
        strength: _held_out(evidence, by_scene, strength, seed).mean()
        for strength in STRENGTHS
        if (_held_out(evidence, by_database, strength, seed) >= start - _WORST_LOSS).all()
    }
    best = max(merits.values())
    enough = best - max(_AS_GOOD, _GAIN_TO_SPARE * (best - start.mean()))
    return next(strength for strength, merit in merits.items() if merit >= enough)


def _held_out(evidence: Evidence, parts: list[np.ndarray], strength: float, seed: int) -> np.ndarray:
    offsets = [fit_offsets(evidence[~part], strength, seed) for part in parts]
    return evidence.held_out_agreement(parts, [evidence.logs + evidence.slopes @ each for each in offsets])
