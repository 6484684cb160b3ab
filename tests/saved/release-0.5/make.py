"""How the files beside this one were written, by release 0.5. They are never written again."""

import json
from pathlib import Path

import torch

import torch_perceptual as tp
from tests.images import formula_pair, random_pair, write_folders

torch.manual_seed(0)
metrics = {
    "texture-learned": tp.TextureNLPD(learnable=True),
    "score": tp.TextureNLPD(preset="score_v2"),
    "nlpd-learned": tp.NLPD(learnable=True),
    "fitted": tp.fit([random_pair(3, 64, 64)[1]], levels=2, trial=False),
    "adaptive": tp.AdaptiveDistortion(learnable=True),
    "weber": tp.WeberDistance(learnable=True),
    "aligned": tp.Aligned(tp.Weberized(tp.TextureNLPD(learnable=True)), max_shift=4),
}
for name, metric in metrics.items():
    for offsets in metric.parameters():
        offsets.data.normal_(0, 0.1)
    metric.save(f"{name}.json")
torch.save(metrics, "modules.pt")
torch.save({name: metric.state_dict() for name, metric in metrics.items()}, "state_dicts.pt")
scores = {name: metric(*formula_pair(17, 23)).item() for name, metric in metrics.items()}
Path("expected.txt").write_text(json.dumps(scores, indent=1))

write_folders(Path(), ["a.png", "b.png"])
for table in ("scores.csv", "scores.json"):
    tp.score("out", "clean", ["nlpd", "rmse"], output=table)
