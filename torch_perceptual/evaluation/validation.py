"""Move offsets so that a metric ranks pairs as people do, and evaluate that on scenes left out."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from .statistics import matched_shares, spearman

_LONGEST_STEP = 1.0  # of any offset; further than that, the slopes must be measured again
_MOST_COMPARISONS = 20_000

Bounds = tuple[np.ndarray | float, np.ndarray | float]  # the lowest and the highest offsets
FREE = (-np.inf, np.inf)


@dataclass
class Evidence:
    """One entry for each rated pair: its log score and that one's gradient, at some offsets."""

    logs: np.ndarray
    slopes: np.ndarray  # (pairs, offsets)
    badness: np.ndarray
    databases: np.ndarray
    groups: np.ndarray  # numbered through all databases; ratings compare only within one
    scenes: np.ndarray
    are_votes: np.ndarray  # those come in twos, and their badness is the share who chose the other

    def __getitem__(self, chosen: np.ndarray) -> "Evidence":
        return Evidence(*(column[chosen] for column in vars(self).values()))

    def each_database(self) -> list[list[np.ndarray]]:
        """Return the pairs of each group, for each database."""
        return [
            [
                np.flatnonzero(self.groups == group)
                for group in np.unique(self.groups[self.databases == database])
            ]
            for database in np.unique(self.databases)
        ]

    def agreement(self, scores: np.ndarray) -> np.ndarray:
        """Return each database's `two_afc` or its groups' mean Spearman correlation, or 0 if undefined."""

        def figure(rows: np.ndarray) -> float:
            if self.are_votes[rows[0]]:
                return matched_shares(scores[rows[::2]], scores[rows[1::2]], self.badness[rows[::2]]).mean()
            return spearman(scores[rows], self.badness[rows])

        defined = ([v for v in map(figure, groups) if not np.isnan(v)] for groups in self.each_database())
        return np.array([np.mean(values or 0.0) for values in defined])

    def held_out(self, parts: list[np.ndarray], scores: list[np.ndarray]) -> np.ndarray:
        """Return scores for `agreement`, each part's from a metric that was tuned without it.

        Differently tuned metrics have different scales. So what is pooled is each pair's rank among
        all pairs of its group.
        """
        ranks = np.zeros(len(self.logs))
        for rows in (rows for groups in self.each_database() for rows in groups):
            for part, values in zip(parts, scores, strict=True):
                ranks[rows[part[rows]]] = stats.rankdata(values[rows])[part[rows]]
        return ranks

    def folds(self, count: int, seed: int) -> list[np.ndarray]:
        """Deal whole scenes out like cards, so that each fold gets its share of each database."""
        order = np.random.default_rng(seed).permutation(len(self.scenes))
        dealt = list(dict.fromkeys(self.scenes[order[np.argsort(self.databases[order], kind="stable")]]))
        return [np.isin(self.scenes, dealt[fold::count]) for fold in range(min(count, len(dealt)))]


def best_step(
    evidence: Evidence, offsets: np.ndarray, strength: float, seed: int, bounds: Bounds = FREE
) -> np.ndarray:
    """Return a Gauss-Newton step from `offsets`, where the evidence was measured.

    It lowers a logistic loss on which of two pairs people found worse, plus `strength · |offsets|²`.
    All databases count equally.
    """
    count = len(offsets)
    databases = [
        found for groups in evidence.each_database() if (found := comparisons(evidence, groups, seed))[0].size
    ]
    if not databases:
        return np.zeros(count)

    def loss_and_gradient(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        moved, logs = offsets + unknowns[:count], evidence.logs + evidence.slopes @ unknowns[:count]
        loss, of_logs, of_sharpness = strength * moved @ moved, np.zeros_like(logs), []
        # Each database has a sharpness of its own, so that merely spreading the scores gains nothing.
        for (worse, better, share), sharpness in zip(databases, np.exp(unknowns[count:]), strict=True):
            margins = sharpness * (logs[worse] - logs[better])
            pull = (share - special.expit(margins)) / len(margins) / len(databases)
            loss += (np.logaddexp(0, margins) - share * margins).mean() / len(databases)
            of_logs += sharpness * (
                np.bincount(better, pull, len(logs)) - np.bincount(worse, pull, len(logs))
            )
            of_sharpness.append(-pull @ margins)
        return loss, np.r_[2 * strength * moved + of_logs @ evidence.slopes, of_sharpness]

    steps = ((side - offsets).clip(-_LONGEST_STEP, _LONGEST_STEP) for side in bounds)
    limits = [*zip(*steps, strict=True), *[(-2.0, 5.0)] * len(databases)]
    start = np.r_[np.zeros(count), np.ones(len(databases))]
    return optimize.minimize(loss_and_gradient, start, jac=True, bounds=limits, method="L-BFGS-B").x[:count]


def comparisons(evidence: Evidence, groups: list[np.ndarray], seed: int) -> tuple[np.ndarray, ...]:
    """Pairs, others to compare them with, and the share of people who found the latter better."""
    if evidence.are_votes[(rows := groups[0])[0]]:
        return rows[::2], rows[1::2], evidence.badness[rows[::2]]
    found, most = [], 2 * _MOST_COMPARISONS // len(groups) + 100
    for rows in groups:
        every = len(rows) ** 2 <= most
        places = (
            np.indices((len(rows),) * 2)
            if every
            else np.random.default_rng(seed).integers(len(rows), size=(2, most))
        )
        first, second = both = rows[places.reshape(2, -1)]
        found.append(both[:, evidence.badness[first] > evidence.badness[second]])
    worse, better = np.hstack(found)
    return worse, better, np.ones(len(worse))


def merit(
    evidence: Evidence, offsets: np.ndarray, strength: float, folds: int, seed: int, bounds: Bounds = FREE
) -> float:
    """Return the mean agreement that this strength reaches on scenes that its step did not see."""
    parts = evidence.folds(folds, seed)
    steps = [best_step(evidence[~part], offsets, strength, seed, bounds) for part in parts]
    return evidence.agreement(
        evidence.held_out(parts, [evidence.logs + evidence.slopes @ step for step in steps])
    ).mean()
