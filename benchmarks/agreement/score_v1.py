"""How `TextureNLPD(preset="score_v1")` was made: `tune`, from a start whose divisors stay as they are."""

import argparse
from pathlib import Path

import torch_perceptual as tp

from ..tables import markdown

_TUNED = tp.NLPD(preset="tuned_v1")
START = tp.TextureNLPD(
    **{
        name: getattr(_TUNED, name)
        for name in ("sigmas", "neighbor_weights", "level_weights", "chroma_weight")
    },
    contrast_weight=0,
    mse_weight=1,
    grid_weight=0.3,
    band_weights=(0.25, 0.4, 0.1),
    band_sigmas=0.005,
    block_power=4,
    level_exponent=2,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ratings", type=Path, nargs="+", help="databases, as for torch-perceptual tune")
    tuning = tp.tune(parser.parse_args().ratings, START, progress=True)
    rows = [
        [Path(name).name, f"{tuning.before[name]:.3f}", f"{tuning.after[name]:.3f}"] for name in tuning.before
    ]
    print(markdown([f"strength {tuning.strength:g}", "before", "after, on scenes left out"], rows))
    for name in ("level_weights", "chroma_weight", "band_weights", "grid_weight", "mse_weight"):
        print(name, getattr(tuning.metric, name))


if __name__ == "__main__":
    main()
