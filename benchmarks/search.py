"""How the presets' numbers were chosen, and MS-SSIM's share of MSE.

One knob at a time moves along its ladder for as long as that pays, until none does. Only the
photographs and the rated scenes that are there to choose on are looked at.
"""

import math
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import codec_runs
import denoiser_runs
import second_opinion
from judges import PERCEPTUAL, quality
from rated import Rated
from study import MS_SSIM_SHARES, Recipe, Study, parser

import torch_perceptual as tp

Knobs = dict[str, float]

LADDERS = {
    "sigma": (0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.2),
    "contrast": (0, 1, 2, 4, 8, 16, 32),
    "level 1": (0.02, 0.04, 0.08, 0.16, 0.33, 0.6),
    "levels 4, 5": (0.15, 0.3, 0.55, 1, 1.8),
    "chroma": (0.4, 0.63, 1, 1.6, 2.5, 4),
    "residual": (0.025, 0.05, 0.1, 0.2, 0.4),
    "level 3": (0.05, 0.09, 0.16, 0.28, 0.5),
    "level 2": (0.1, 0.18, 0.33, 0.6),
    "fine chroma": (0.25, 0.5, 1, 2, 4),
    "fine sigma": (0.25, 0.5, 1, 2, 4, 8),
    "divisor": (0.25, 0.5, 1, 2),
    "exponent": (0.6, 1, 2),
    "centre": (0, 0.5, 1, 2, 4, 8),
    "outer ring": (0, 0.2, 0.5, 1),
    "coarse sigma": (0.125, 0.25, 0.5, 1, 2, 4),
}
CODEC_START = dict(zip(LADDERS, (0.012, 0, 0.08, 1, 1, 0.1, 0.16, 0.33, 1, 1, 1, 1, 1, 0, 1), strict=True))
DENOISER_START = CODEC_START | {"sigma": 0.05, "contrast": 8}
# The climb's last steps lower sigma and contrast, which a second network does not confirm. So both networks
# choose among these: eight of some 80 settings that were tried, from the point before those steps.
_FOOTHOLD = DENOISER_START | {"sigma": 0.025, "contrast": 0.3, "fine sigma": 4}
_VARIED = (
    "divisor",
    "level 1",
    "level 3",
    "levels 4, 5",
    "residual",
    "coarse sigma",
    "chroma",
    "fine chroma",
)
FINALISTS = [
    _FOOTHOLD | dict(zip(_VARIED, values, strict=True))
    for values in [
        (1, 0.04, 0.16, 0.15, 0.05, 1, 1, 2),
        (0.5, 0.04, 0.16, 0.15, 0.05, 1, 1, 2),
        (0.5, 0.04, 0.16, 0.15, 0.1, 1, 1, 2),
        (0.5, 0.04, 0.22, 0.5, 0.05, 2, 1, 2),
        (0.5, 0.16, 0.22, 0.15, 0.1, 1, 1, 2),
        (0.25, 0.04, 0.28, 1, 0.1, 2, 0.5, 4),
        (0.25, 0.08, 0.28, 1, 0.1, 2, 0.5, 4),
        (0.25, 0.08, 0.28, 1, 0.075, 2, 0.5, 4),
    ]
]
# Differences of about equal worth in denoising.
_UNITS = {"SSIMULACRA2": 1.0, "butteraugli": 0.04, "VMAF-NEG": 0.5}


def options_of(knobs: Knobs) -> dict[str, Any]:
    """The options of `NLPD`, to three digits. A smaller `divisor` leaves less of the say to MSE."""
    scale, fine, coarse = knobs["divisor"], knobs["fine chroma"], knobs["levels 4, 5"]
    rings = knobs["centre"], 1, knobs["outer ring"]
    total = rings[0] + 8 + 16 * rings[2]
    box = [[scale * rings[max(abs(i), abs(j))] / total for j in range(-2, 3)] for i in range(-2, 3)]
    tilt = knobs["fine sigma"], knobs["fine sigma"] ** 0.5, 1, knobs["coarse sigma"], knobs["coarse sigma"]
    sigmas = [knobs["sigma"] * factor for factor in tilt]
    rows = {
        "sigmas": [scale * sigma for sigma in (*sigmas, 0.3)],
        "level_weights": [
            *(knobs[f"level {n}"] for n in (1, 2, 3)),
            0.13 * coarse,
            0.2 * coarse,
            knobs["residual"],
        ],
        "chroma_weight": [
            knobs["chroma"] * w for w in (0.05 * fine, 0.1 * fine, 0.2 * fine**0.5, 0.35, 0.6, 1)
        ],
    }
    return {
        "color": "ycbcr",
        "divisor": "shared",
        "level_exponent": knobs["exponent"],
        "neighbor_weights": [box] * 5 + [[[0] * 5] * 5],
        "contrast_weight": knobs["contrast"] / scale**2,
        **{name: [float(f"{value:.3g}") for value in row] for name, row in rows.items()},
    }


def climb(merit: Callable[[Recipe], float], knobs: Knobs, least_gain: float) -> Knobs:
    def tried(knobs: Knobs) -> float:
        print(*(f"{value:g}" for value in knobs.values()), end=" | ")
        return merit(("NLPD", options_of(knobs)))

    best, before = tried(knobs), None
    while knobs != before:
        before = knobs
        for name, ladder in LADDERS.items():
            start = ladder.index(knobs[name])
            for rungs in (ladder[start + 1 :], ladder[:start][::-1]):
                for value in rungs:
                    if (found := tried(knobs | {name: value})) < best + least_gain:
                        break
                    knobs, best = knobs | {name: value}, found
                if knobs[name] != ladder[start]:
                    break
        if knobs == before:
            # Sigma and contrast trade one judge for another, so where neither helps alone they move together.
            lower = {
                name: LADDERS[name][max(LADDERS[name].index(knobs[name]) - 1, 0)]
                for name in ("sigma", "contrast")
            }
            if (found := tried(knobs | lower)) >= best + least_gain:
                knobs, best = knobs | lower, found
    return knobs


def codec_merit(study: Study, databases: list[Rated]) -> Callable[[Recipe], float]:
    """The mean saving of log rate against MSE at one middle rate, plus the mean agreement with ratings."""
    anchor = [codec_runs.point(study, "MSE", weight, 0) for weight in (*codec_runs.LAMBDAS, 0.07)]

    def agreement(options: dict[str, Any]) -> list[float]:
        metric = tp.NLPD(**options)
        return [d.spearman(d.scores(metric, ~d.is_set_aside), ~d.is_set_aside) for d in databases]

    def merit(recipe: Recipe) -> float:
        point = codec_runs.point(study, recipe, codec_runs.LAMBDAS[1], 0)
        savings = [
            codec_runs.log_rate(anchor, j)(quality(j, point[j])) - math.log(point["bpp"]) for j in PERCEPTUAL
        ]
        name = ["agreement", recipe, [database.name for database in databases]]
        ranks = study.kept(name, lambda: agreement(recipe[1])) if recipe[0] == "NLPD" else []
        # Groups are small, so their correlations are noisier.
        weights = [0.2 if database.database.groups else 0.6 for database in databases]
        total = float(
            statistics.fmean(savings) + sum(w * rank for w, rank in zip(weights, ranks, strict=False))
        )
        print(
            *(f"{math.expm1(-s):+.1%}" for s in savings), *(f"{r:.3f}" for r in ranks), f"merit {total:.3f}"
        )
        return -math.inf if math.isnan(total) else total

    return merit


def denoiser_merit(study: Study) -> Callable[[Recipe], float]:
    """The smallest lead over the best rival, among judges and noises, plus half of the mean lead."""

    def qualities(recipe: Recipe) -> list[float]:
        runs = [denoiser_runs.scores(study, recipe, noise, 0) for noise in denoiser_runs.NOISES]
        return [quality(judge, run[judge]) / _UNITS[judge] for run in runs for judge in PERCEPTUAL]

    rivals = [qualities(recipe) for recipe in ("MSE", *(("MS-SSIM", share) for share in MS_SSIM_SHARES))]

    def merit(recipe: Recipe) -> float:
        leads = [ours - max(theirs) for ours, *theirs in zip(qualities(recipe), *rivals, strict=True)]
        total = min(leads) + statistics.fmean(leads) / 2
        print(*(f"{lead:+.2f}" for lead in leads), f"merit {total:.2f}")
        return total

    return merit


def finalist_merit(study: Study, thorough: Study, knobs: Knobs) -> float:
    """The smallest lead over MSE and MS-SSIM, with both networks."""

    def leads(ours: dict[str, float], *rivals: dict[str, float]) -> list[float]:
        return [(quality(j, ours[j]) - max(quality(j, r[j]) for r in rivals)) / _UNITS[j] for j in PERCEPTUAL]

    found, recipes = [], [("NLPD", options_of(knobs)), "MSE"]
    for noise, share in denoiser_runs.BEST_SHARES.items():
        found += leads(*(denoiser_runs.scores(thorough, r, noise, 0) for r in (*recipes, ("MS-SSIM", share))))
    for runs in zip(*(second_opinion.scores(study, r) for r in (*recipes, ("MS-SSIM", 10))), strict=True):
        found += leads(*runs)
    print(*(f"{value:g}" for value in knobs.values()), "|", *(f"{lead:+.2f}" for lead in found))
    return min(found)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--job", choices=["codec", "denoiser", "finalists"], required=True)
    arguments.add_argument("--ratings", type=Path, nargs="*", default=[], help="for the codec's merit")
    options = arguments.parse_args()
    study = Study(options, is_final=False, is_quick=True)
    if options.job == "finalists":
        thorough = Study(options, is_final=False)
        print(options_of(max(FINALISTS, key=lambda knobs: finalist_merit(study, thorough, knobs))))
        return
    if options.job == "codec":
        merit, start, least_gain = codec_merit(study, list(map(Rated, options.ratings))), CODEC_START, 0.004
    else:
        merit, start, least_gain = denoiser_merit(study), DENOISER_START, 0.04
    print("MS-SSIM's best share of MSE:", max(MS_SSIM_SHARES, key=lambda share: merit(("MS-SSIM", share))))
    print(*LADDERS, sep=", ")
    print(options_of(climb(merit, start, least_gain)))


if __name__ == "__main__":
    main()
