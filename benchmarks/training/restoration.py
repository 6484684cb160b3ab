"""Fine-tune others' denoiser and upscaler, and train two small networks from a random start."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure

from ..tables import markdown, spread
from .judges import JUDGES, Scores
from .losses import OURS, RIVAL, Recipe, label
from .pictures import side_by_side
from .restoration_runs import UNTOUCHED, Job, jobs, restored, scores, trained
from .study import Study, parser

MSE: Recipe = ("MSE", None)
VGG: Recipe = ("LPIPS-VGG", 0.2)  # so slow that it gets one seed
SWEEPS: dict[str, list[Recipe]] = {
    "TextureNLPD": [("TextureNLPD", {"texture_weight": weight}) for weight in (0.0, 0.3, 1.0, 2.0)],
    "L1 + LPIPS": [("LPIPS", weight) for weight in (0.05, 0.2, 1)],
    "L1 + LPIPS with VGG": [VGG],
    "L1 + FFT": [("FFT", weight) for weight in (0.1, 1)],
    "MS-SSIM": [("MS-SSIM", weight) for weight in (0, 10)],
    "NLPD's presets": [("tuned_v1", 10), ("denoise_v1", 10)],
    "MSE": [MSE],
    "untouched": [UNTOUCHED],
}
_STYLES = dict.fromkeys((*JUDGES, "grid 8", "grid 6"), ".2f") | {"LPIPS": ".3f", "DISTS": ".3f"}


def table(title: str, rows: dict[str, list[Scores]], grid: str = "grid 8") -> str:
    cells = [
        [name, *(spread([run[c] for run in runs], _STYLES[c]) for c in (*JUDGES, grid))]
        for name, runs in rows.items()
    ]
    return markdown([title, *JUDGES, grid], cells)


def runs_of(study: Study, job: Job, recipe: Recipe, seeds: list[int]) -> list[Scores]:
    return [scores(study, job, recipe, seed) for seed in (seeds[:1] if recipe in (UNTOUCHED, VGG) else seeds)]


def mean(runs: list[Scores], judge: str) -> float:
    return statistics.fmean(run[judge] for run in runs)


def fine_tuning(study: Study, job: Job, seeds: list[int]) -> str:
    recipes = [UNTOUCHED, MSE, RIVAL, OURS]
    recipes += [recipe for sweep in SWEEPS.values() for recipe in sweep if recipe not in recipes]
    rows = {label(r): runs_of(study, job, r, seeds) for r in recipes}
    rows |= {f"{label(r)}, 5× as long": [scores(study, job, r, seeds[0], 5)] for r in (RIVAL, OURS)}
    shares = []
    for judge in ("LPIPS", "DISTS"):
        start, rival, ours = (mean(rows[label(r)], judge) for r in (UNTOUCHED, RIVAL, OURS))
        shares.append(f"{(start - ours) / (start - rival):.0%} under {judge}")
    return f"{table(job.name, rows)}\nOur share of the rival's gain: {', '.join(shares)}.\n"


def plot(study: Study, chosen: list[Job], seeds: list[int], path: Path) -> None:
    figure = Figure(figsize=(10, 7), layout="constrained")
    for axes, job in zip(figure.subplots(2, 2), chosen, strict=True):
        for axis, judge in zip(axes, ("DISTS", "LPIPS"), strict=True):
            for name, sweep in SWEEPS.items():
                points = [runs_of(study, job, recipe, seeds) for recipe in sweep]
                across, up = ([mean(runs, each) for runs in points] for each in ("SSIMULACRA2", judge))
                axis.plot(across, up, "o-", label=name)
            axis.set(title=job.name, xlabel="fidelity: SSIMULACRA2 →", ylabel=f"← sharpness: {judge}")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=85)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--networks", type=Path, required=True, help="the folder of the two weights files")
    options = arguments.parse_args()
    study, seed, every = Study(options), options.seeds[0], jobs(options.networks)
    pretrained = [every["FFDNet"], every["SPAN"]]
    for job in pretrained:
        print(fine_tuning(study, job, options.seeds))
    for name, recipes, grid in (
        ("small denoiser", [MSE, ("denoise_v1", 10), OURS], "grid 8"),
        ("small upscaler", [MSE, RIVAL, OURS], "grid 6"),
    ):
        print(table(name, {label(r): runs_of(study, every[name], r, options.seeds) for r in recipes}, grid))
    plot(study, pretrained, options.seeds, options.output / "sharpness.png")
    for job in every.values():
        recipes = [UNTOUCHED, RIVAL, OURS] if job in pretrained else [MSE, OURS]
        columns = {label(r): restored(job, trained(study, job, r, seed), study.shown) for r in recipes}
        side_by_side(columns | {"original": study.shown}, options.output / f"{job.name}.png")


if __name__ == "__main__":
    main()
