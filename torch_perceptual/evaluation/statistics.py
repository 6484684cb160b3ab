"""How well scores agree with ratings. `badness` is ratings turned so that higher is worse."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

STATISTICS = ("pearson", "pearson_fitted", "rmse_fitted", "spearman", "kendall")

Statistics = dict[str, float | None]


class Logistic(NamedTuple):
    """`b2 + (b1 - b2) / (1 + exp(-(score - b3) / |b4|))`, as in figure 4 of the NLPD paper."""

    b1: float
    b2: float
    b3: float
    b4: float

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self.b2 + (self.b1 - self.b2) * special.expit((scores - self.b3) / abs(self.b4))


def fit_logistic(scores: np.ndarray, badness: np.ndarray) -> Logistic | None:
    """Return the least-squares curve, or `None` if there is none to be found."""
    if len(np.unique(scores)) < len(Logistic._fields):
        return None
    centre, spread = float(scores.mean()), float(scores.std())
    x, y = (scores - centre) / spread, stats.zscore(badness)

    def with_best_ends(middle_and_log_width: np.ndarray) -> Logistic:
        """The curve is linear in its two ends, which leaves only two numbers to search."""
        middle, width = middle_and_log_width[0], np.exp(middle_and_log_width[1])
        rise = special.expit((x - middle) / width)
        height = np.cov(rise, y, bias=True)[0, 1] / max(rise.var(), 1e-20)
        return Logistic(height * (1 - rise.mean()), -height * rise.mean(), middle, width)

    starts = [(middle, log_width) for middle in np.quantile(x, [0.1, 0.5, 0.9]) for log_width in (-2, 0)]
    bounds = ([x.min() - 20, -7], [x.max() + 20, 4])
    fits = [
        optimize.least_squares(lambda p: with_best_ends(p)(x) - y, start, bounds=bounds) for start in starts
    ]
    converged = [fit for fit in fits if fit.success and np.ptp(with_best_ends(fit.x)(x)) > 1e-9]
    if not converged:
        return None
    best = with_best_ends(min(converged, key=lambda fit: fit.cost).x)
    b1, b2 = (float(badness.mean() + badness.std() * end) for end in best[:2])
    return Logistic(b1, b2, float(centre + spread * best.b3), float(spread * best.b4))


def pearson(first: np.ndarray, second: np.ndarray) -> float:
    """NaN if either is constant."""
    if np.ptp(first) == 0 or np.ptp(second) == 0:
        return np.nan
    return float(np.corrcoef(first, second)[0, 1])


def spearman(first: np.ndarray, second: np.ndarray) -> float:
    return pearson(stats.rankdata(first), stats.rankdata(second))


def matched_shares(of_a: np.ndarray, of_b: np.ndarray, preferring_b: np.ndarray) -> np.ndarray:
    """Return the share of people who chose the image with the lower score. A tie counts half."""
    is_tie = np.isclose(of_a, of_b, rtol=1e-5, atol=0)  # one image rounds differently in different batches
    return 0.5 + np.where(is_tie, 0, np.sign(of_a - of_b)) * (preferring_b - 0.5)


def baselines(preferring_b: np.ndarray) -> dict[str, float]:
    """Return the `two_afc` of always choosing one side, and that of always choosing as most people did."""
    shares = {
        "always_a": 1 - preferring_b,
        "always_b": preferring_b,
        "majority": np.maximum(preferring_b, 1 - preferring_b),
    }
    return {name: float(values.mean()) for name, values in shares.items()}


def mean_interval(values: np.ndarray, scenes: np.ndarray, resamples: int, seed: int) -> list[float] | None:
    """Return the 95% interval of a plain mean. Unlike `intervals`, it is quick for any number of scenes."""
    scenes = np.unique(scenes, return_inverse=True)[1]
    totals, counts, generator = np.bincount(scenes, values), np.bincount(scenes), np.random.default_rng(seed)
    draws = (generator.integers(len(counts), size=len(counts)) for _ in range(resamples))
    means = [totals[draw].sum() / counts[draw].sum() for draw in draws]
    return np.quantile(means, [0.025, 0.975]).tolist() if means and len(counts) > 1 else None


def statistics(scores: np.ndarray, badness: np.ndarray, curve: Logistic | None) -> Statistics:
    """Positive if larger scores go with worse ratings, and `None` where undefined."""
    values = dict.fromkeys(STATISTICS, np.nan)
    values["pearson"], values["spearman"] = pearson(scores, badness), spearman(scores, badness)
    if not np.isnan(values["pearson"]):
        values["kendall"] = stats.kendalltau(scores, badness).statistic
    if curve is not None:
        values["pearson_fitted"] = np.sign(curve.b1 - curve.b2) * pearson(curve(scores), badness)
        values["rmse_fitted"] = np.sqrt(np.mean((curve(scores) - badness) ** 2))
    return {name: None if np.isnan(value) else float(value) for name, value in values.items()}


def averaged(groups: list[Statistics], weights: list[float]) -> Statistics:
    """Average each figure over the groups in which it is defined."""
    means: Statistics = {}
    for name in STATISTICS:
        defined = [
            (group[name], weight)
            for group, weight in zip(groups, weights, strict=True)
            if group[name] is not None
        ]
        values, shares = np.array(defined).reshape(-1, 2).T
        means[name] = float(np.average(values, weights=shares)) if defined else None
    return means


def intervals(
    measure: Callable[[np.ndarray], Statistics], scenes: np.ndarray, resamples: int, seed: int
) -> dict[str, list[float] | None]:
    """95% intervals of `measure(indices)`. Pairs of one scene are not independent, so scenes are drawn."""
    members = [np.flatnonzero(scenes == scene) for scene in dict.fromkeys(scenes)]
    if len(members) < 2:
        return dict.fromkeys(STATISTICS)
    draws = np.random.default_rng(seed).integers(len(members), size=(resamples, len(members)))
    samples = [measure(np.concatenate([members[index] for index in draw])) for draw in draws]
    found = {
        name: [value for sample in samples if (value := sample[name]) is not None] for name in STATISTICS
    }
    return {
        name: np.quantile(values, [0.025, 0.975]).tolist() if values else None
        for name, values in found.items()
    }
