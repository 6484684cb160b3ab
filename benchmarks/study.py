"""What the training benchmarks share: photographs, losses, and runs that are kept on disk as they finish."""

import argparse
import hashlib
import json
import math
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

import torch_perceptual as tp

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from training import Loss, Trainer, anchored, centre_crops, read_folder

# A loss as plain data, so that it can name a run: "MSE", ("MS-SSIM", share of MSE) or ("NLPD", options).
Recipe = Any

MS_SSIM_SHARES = (0, 3, 10, 30, 100)


def loss_of(recipe: Recipe) -> Loss:
    if recipe == "MSE":
        return F.mse_loss
    kind, setting = recipe
    return anchored(tp.NLPD(**setting)) if kind == "NLPD" else anchored(_ms_ssim, setting)


def _ms_ssim(prediction: Tensor, target: Tensor) -> Tensor:
    """CompressAI's choice of library. All five scales fit into a crop with a window of 7."""
    from pytorch_msssim import ms_ssim

    return 1 - ms_ssim(prediction, target, data_range=1, win_size=7)


def spread(values: list[float], style: str) -> str:
    """The mean, and the standard deviation of several."""
    deviation = (
        f" ± {statistics.stdev(values):{style.lstrip('+')}}"
        if len(values) > 1 and all(map(math.isfinite, values))
        else ""
    )
    return f"{statistics.fmean(values):{style}}{deviation}".replace("-", "−")


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("images", type=Path, nargs="+", help="folders of photographs")
    options.add_argument(
        "--output", type=Path, default=Path("results"), help="runs kept here are not repeated"
    )
    options.add_argument("--device", type=torch.device, default="cpu")
    options.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3], help="the search has seed 0")
    options.add_argument("--scale", type=float, default=1, help="multiplies the numbers of steps")
    return options


class Study:
    """Of every four photographs, two are to train on, one to choose settings on, and one to report on."""

    def __init__(self, options: argparse.Namespace, *, is_final: bool, is_quick: bool = False) -> None:
        self.first_folder, *others = map(read_folder, options.images)
        images = [image for folder in (self.first_folder, *others) for image in folder]
        if len(images) < 4:
            raise SystemExit(f"four photographs or more are needed; found {len(images)}")
        self.trainer = Trainer(
            images[0::4] + images[2::4], options.device, crops=4, side=112, quiet=True, steady=True
        )
        side = 512 if is_final else 256 if is_quick else 384
        tests = images[3::4] if is_final else images[1::4]
        self.tests = [
            centre_crops([x], min(side, min(x.shape[-2:]) // 16 * 16))[0].to(options.device) for x in tests
        ]
        self.is_final, self.is_quick = is_final, is_quick
        self.scale, self.output = options.scale, options.output
        self._identity = [[folder.name for folder in options.images], len(images), options.scale]
        (self.output / "runs").mkdir(parents=True, exist_ok=True)

    def steps(self, count: int) -> int:
        return max(round(count * self.scale), 1)

    def kept(self, name: Any, compute: Callable[[], Any]) -> Any:
        """The result of `compute`, from the disk if a run of this name has finished before."""
        digest = hashlib.sha256(json.dumps([self._identity, name], sort_keys=True).encode()).hexdigest()
        path = self.output / "runs" / f"{digest[:20]}.pt"
        if not path.exists():
            torch.save(compute(), path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
        return torch.load(path, map_location=self.trainer.device)
