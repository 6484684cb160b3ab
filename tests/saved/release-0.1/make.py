"""How the files beside this one were written, by commit 743bdc4. They are never written again."""

import json
import sys
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).parents[2]))
from images import formula_pair, write_folders
from torch_perceptual._evaluation.tuning import Tuning

import torch_perceptual as tp
from torch_perceptual import invariances as inv
from torch_perceptual.torchmetrics import MeanScore

torch.manual_seed(0)
neighbours = torch.rand(3, 5, 5) / 10
neighbours[:, 2, 2] = 0
every = [inv.Intensity(30), inv.HorizontalShift(step=2), inv.VerticalShift(), inv.WhiteBalance()]
metrics = {
    "nlpd": tp.NLPD(),
    "nlpd-fitted": tp.NLPD(levels=3, color="channels", sigmas=[0.1, 0.2, 0.3], neighbor_weights=neighbours),
    "nlpd-learned": tp.NLPD(levels=3, color="ycbcr", learnable=True, level_weights=[1, 2, 3]),
    "nlpd-plain": tp.NLPD(levels=2, normalize=False, learnable=True, data_range=(-1, 1)),
    "adaptive": tp.AdaptiveDistortion(),
    "adaptive-learned": tp.AdaptiveDistortion(
        invariances=[*every, inv.Brightness(), inv.Contrast(), inv.Gamma()], patch_size=5, learnable=True
    ),
    "weber": tp.WeberDistance(),
    "weber-learned": tp.WeberDistance(exponent=0.5, learnable=True),
    "weber-channels": tp.WeberDistance(exponent=[1, 0.5, 2], p=1, learnable=True),
    "weber-ratio": tp.WeberRatio(offset=0.1),
    "delta-e": tp.DeltaE(formula="ciede2000", reduction="sum"),
    "scielab": tp.SCIELAB(samples_per_degree=40),
}
pair = formula_pair(17, 23)
for name, metric in metrics.items():
    for offsets in metric.parameters():
        offsets.data.normal_(0, 0.1)
    metric.save(f"{name}.json")
torch.save(metrics, "modules.pt")
torch.save({name: metric.state_dict() for name, metric in metrics.items()}, "state_dicts.pt")
mean = MeanScore(tp.NLPD())
mean.update(*(image.float() for image in pair))
tuning = Tuning(metrics["nlpd"], {"a": 0.5}, {"a": 0.6}, 0.1, True)
torch.save({"mean": mean, "tuning": tuning, "explanation": metrics["adaptive"].explain(*pair)}, "results.pt")
Path("expected.txt").write_text(json.dumps({name: m(*pair).item() for name, m in metrics.items()}, indent=1))

write_folders(Path(), ["a.png", "b.png"])
for table in ("scores.csv", "scores.json"):
    tp.score("out", "clean", ["nlpd", "rmse"], output=table)
