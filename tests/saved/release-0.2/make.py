"""How the files beside this one were written, by release 0.2. They are never written again."""

import json
import sys
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).parents[2]))
from images import formula_pair, random_pair, write_folders

import torch_perceptual as tp

torch.manual_seed(0)
learned = tp.invariances.learn(*random_pair(3, 3, 12, 12), size=3)
metrics = {
    "preset-learned": tp.NLPD(preset="denoise_v1", levels=3, level_exponent=0.6, learnable=True),
    "own-range": tp.NLPD(preset="tuned_v1", levels=2, data_range=torch.tensor(2.0)),
    "display": tp.DisplayNLPD(transfer="pq", black=0.1),
    "invariance": tp.AdaptiveDistortion(invariances=[learned]),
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
