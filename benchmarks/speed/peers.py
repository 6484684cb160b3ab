"""The other libraries' losses. A missing library is reported and left out."""

import importlib.util
import sys

import kornia
import torch
import torch.nn.functional as F
from measure import Loss
from torch import Tensor


def nlpd_peers(device: torch.device | str) -> dict[str, Loss]:
    peers: dict[str, Loss] = {}
    if _installed("plenoptic"):
        import plenoptic

        peers["plenoptic"] = lambda prediction, target: plenoptic.metric.nlpd(prediction, target).mean()
    if _installed("pyiqa"):
        peers["pyiqa"] = pyiqa_nlpd(device)
    return peers


def pyiqa_nlpd(device: torch.device | str) -> Loss:
    import pyiqa

    metric = pyiqa.create_metric("nlpd", as_loss=True, device=device)
    # It refuses grey images, and takes the luma of RGB ones.
    return lambda prediction, target: metric(prediction.expand(-1, 3, -1, -1), target.expand(-1, 3, -1, -1))


def lab_mse(prediction: Tensor, target: Tensor) -> Tensor:
    return F.mse_loss(kornia.color.rgb_to_lab(prediction), kornia.color.rgb_to_lab(target))


def _installed(name: str) -> bool:
    found = importlib.util.find_spec(name) is not None
    if not found:
        print(f"{name} is not installed and is left out; see docs/performance.md", file=sys.stderr)
    return found
