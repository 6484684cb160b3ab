"""Spearman correlation with human ratings, of all our metrics beside piq's MS-SSIM, FSIM and MDSI."""

import argparse
from pathlib import Path

import numpy as np
import piq
import torch
from measure import markdown
from rated import Rated
from torch import Tensor

from torch_perceptual._scoring.choices import parse_metric

OURS = [
    "nlpd:preset=tuned_v1",
    "nlpd:preset=denoise_v1",
    "nlpd",
    "nlpd:color=ycbcr",
    "nlpd:normalize=false",
    "display-nlpd",
    "adaptive",
    "weber",
    "weber-ratio",
    "delta-e",
    "delta-e:formula=ciede2000",
    "scielab",
    "rmse",
]


def ms_ssim_on_luma(prediction: Tensor, target: Tensor) -> Tensor:
    weights = torch.tensor([0.299, 0.587, 0.114], device=target.device)[:, None, None]
    lumas = [(image * weights).sum(1, keepdim=True).clamp(0, 1) for image in (prediction, target)]
    return 1 - piq.multi_scale_ssim(*lumas, reduction="none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ratings", type=Path, nargs="+", help="databases, as for torch-perceptual correlate")
    databases = list(map(Rated, parser.parse_args().ratings))
    peers = {"MS-SSIM": ms_ssim_on_luma, "FSIM": lambda y, x: 1 - piq.fsim(y, x), "MDSI": piq.mdsi}
    every, set_aside = [], []
    for name, metric in ({f"`{name}`": parse_metric(name) for name in OURS} | peers).items():
        every.append([name])
        set_aside.append([name])
        for database in databases:
            rows = np.ones_like(database.is_set_aside)
            scores = database.scores(metric, rows)
            every[-1].append(f"{database.spearman(scores, rows):.3f}")
            set_aside[-1].append(f"{database.spearman(scores, database.is_set_aside):.3f}")
    names = [database.name for database in databases]
    print(markdown(["all scenes", *names], every))
    print(markdown(["scenes set aside", *names], [set_aside[0], *set_aside[-len(peers) :]]))


if __name__ == "__main__":
    main()
