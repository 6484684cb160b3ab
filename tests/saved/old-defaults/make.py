"""How the folders beside this file were written, each by its own release. They are never written again.

Everything in them relies on a default that has changed since. The images are those of `../release-0.4`.
"""

import json
from pathlib import Path

import torch

import torch_perceptual as tp
from tests.images import formula_pair

BUILDERS = {
    "nlpd": lambda: tp.NLPD(),
    "nlpd-learned": lambda: tp.NLPD(learnable=True),
    "nlpd-shallow-learned": lambda: tp.NLPD(levels=3, learnable=True),
    "texture": lambda: tp.TextureNLPD(),
    "texture-learned": lambda: tp.TextureNLPD(learnable=True),
    "texture-colour-learned": lambda: tp.TextureNLPD(color_weight=5, learnable=True),
    "weberized-learned": lambda: tp.Weberized(tp.TextureNLPD(learnable=True), data_range=2),
    "aligned": lambda: tp.Aligned(tp.NLPD(reduction="sum")),
}

if __name__ == "__main__":
    count = {"0.1.0": 3, "0.2.0": 3, "0.3.0": 5, "0.4.0": 8}[tp.__version__]
    metrics = {name: build() for name, build in list(BUILDERS.items())[:count]}
    torch.manual_seed(0)
    for name, metric in metrics.items():
        for offsets in metric.parameters():
            offsets.data.normal_(0, 0.1)
        metric.save(f"{name}.json")
    torch.save(metrics, "modules.pt")
    torch.save({name: metric.state_dict() for name, metric in metrics.items()}, "state_dicts.pt")
    scores = {name: metric(*formula_pair(17, 23)).item() for name, metric in metrics.items()}
    Path("expected.txt").write_text(json.dumps(scores, indent=1))

    tp.score("out", "clean", output="unnamed.csv")
    tp.score("out", "clean", [tp.NLPD()], output="module.csv")
    if "texture" in metrics:
        tp.score("out", "clean", ["texture-nlpd", "texture-nlpd:mse_weight=1", "psnr"], output="texture.csv")
    if "aligned" in metrics:
        from torch_perceptual._fitting.from_ratings import Tuning

        from torch_perceptual.torchmetrics import MeanScore

        tp.score("out", "clean", ["texture-nlpd:preset=sharp_v2"], mask="clean/a.png", output="masked.csv")
        results = {
            "tuning": Tuning(metrics["texture"], {"a": 0.5}, {"a": 0.6}, 0.1, True),
            "alignment": tp.align(*formula_pair(5, 6)),
            "mean": MeanScore(metrics["texture"]),
        }
        torch.save(results, "results.pt")
