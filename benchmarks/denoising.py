"""Train one small denoiser on each loss at two levels of noise, and judge it on other photographs."""

from denoiser_runs import BEST_SHARES, NOISES, scores
from judges import JUDGES
from measure import markdown
from study import Study, parser, spread

RECIPES = {
    "MSE": "MSE",
    "MS-SSIM": None,  # its share of MSE depends on the noise
    "published NLPD": ("NLPD", {"color": "ycbcr"}),
    "tuned_v1": ("NLPD", {"preset": "tuned_v1"}),
    "denoise_v1": ("NLPD", {"preset": "denoise_v1"}),
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--losses", nargs="+", choices=RECIPES, default=list(RECIPES))
    options = arguments.parse_args()
    study, tables = Study(options, is_final=True), []
    for noise in NOISES:
        runs = {
            name: [
                scores(study, RECIPES[name] or (name, BEST_SHARES[noise]), noise, seed)
                for seed in options.seeds
            ]
            for name in dict.fromkeys(["MSE", *options.losses])
        }
        start = runs.pop("MSE")
        digits = {judge: ".3f" if judge == "butteraugli" else ".2f" for judge in JUDGES}
        rows = [["MSE", *(spread([run[j] for run in start], digits[j]) for j in JUDGES)]]
        # A seed's runs share their start, so their differences vary less than they do.
        for name, each in runs.items():
            gains = {j: [ours[j] - mse[j] for ours, mse in zip(each, start, strict=True)] for j in JUDGES}
            rows.append([name, *(spread(gains[j], f"+{digits[j]}") for j in JUDGES)])
        tables.append(markdown([f"noise of {noise}", *JUDGES], rows))
        print(tables[-1], flush=True)
    (options.output / "denoising.md").write_text("\n".join(tables), encoding="utf-8")


if __name__ == "__main__":
    main()
