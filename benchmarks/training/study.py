"""What the training benchmarks share: photographs, a training loop, and runs that are kept as they finish."""

import argparse
import copy
import hashlib
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

import torch_perceptual as tp

from . import drawings, pictures

Objective = Callable[[nn.Module, Tensor], Tensor]

# By their place they would be reported on, but they helped to choose the first form of TextureNLPD.
_HAD_A_SAY = {"kodim04", "kodim08"}


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("images", type=Path, nargs="+", help="folders of PNG photographs")
    options.add_argument(
        "--output", type=Path, default=Path("results"), help="runs kept here are not repeated"
    )
    options.add_argument("--device", type=torch.device, default="cpu")
    options.add_argument(
        "--seeds", type=int, nargs="+", default=[1, 2, 3], help="settings were chosen with 0"
    )
    options.add_argument("--scale", type=float, default=1, help="multiplies the numbers of steps")
    options.add_argument(
        "--choosing", action="store_true", help="judge on the photographs that are there to choose settings"
    )
    return options


class Trainer:
    """It trains on crops of its `photographs`, and keeps each run under a name that includes `identity`."""

    def __init__(
        self, output: Path, identity: Any, device: torch.device | str = "cpu", scale: float = 1
    ) -> None:
        self.output, self._identity, self.device, self.scale = output, identity, device, scale
        self.photographs: list[Tensor] = []
        self.drawings: list[Tensor] = []
        (output / "runs").mkdir(parents=True, exist_ok=True)

    def crops(self, count: int, side: int, with_drawings: bool = False) -> Tensor:
        images = self.photographs + self.drawings if with_drawings else self.photographs
        crop = v2.Compose([v2.RandomCrop(side, pad_if_needed=True), v2.RandomHorizontalFlip()])
        chosen = torch.randint(len(images), (count,)).tolist()
        return torch.stack([crop(images[index]) for index in chosen]).to(self.device)

    def trained(
        self,
        name: Any,
        start: nn.Module,
        objective: Objective,
        *,
        steps: int,
        learning_rate: float,
        batch: tuple[int, int],
        seed: int,
        with_drawings: bool = False,
    ) -> nn.Module:
        """Train a copy of `start` with Adam. `batch` is the number and side of crops, which `seed` fixes."""
        model = copy.deepcopy(start).to(self.device, memory_format=torch.channels_last)
        steps = max(round(steps * self.scale), 1)

        def train() -> dict[str, Tensor]:
            optimizer = torch.optim.Adam(model.parameters(), learning_rate, fused=True)
            schedule = torch.optim.lr_scheduler.LambdaLR(
                optimizer, lambda step: min((step + 1) / 20, math.cos(math.pi / 2 * step / steps) ** 2)
            )
            torch.manual_seed(seed)
            for _ in range(steps):
                optimizer.zero_grad()
                objective(model, self.crops(*batch, with_drawings)).backward()
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
                optimizer.step()
                schedule.step()
            return model.state_dict()

        model.load_state_dict(self.kept([name, steps, learning_rate, batch, seed], train))
        return model

    def kept(self, name: Any, compute: Callable[[], Any]) -> Any:
        """Return the result of `compute`, from the disk if a run of this name has finished before."""
        digest = hashlib.sha256(json.dumps([self._identity, name], sort_keys=True).encode()).hexdigest()
        path = self.output / "runs" / f"{digest[:20]}.pt"
        if not path.exists():
            partial = path.with_suffix(f".{os.getpid()}")  # several processes may share the folder
            torch.save(compute(), partial)
            partial.replace(path)
        return torch.load(path, map_location=self.device)


class Study(Trainer):
    """Of every four photographs, two are to train on, one to choose settings on, and one to report on."""

    def __init__(self, options: argparse.Namespace) -> None:
        paths = [path for folder in options.images for path in sorted(folder.glob("*.png"))]
        if len(paths) < 4:
            raise SystemExit(f"four PNG photographs or more are needed; found {len(paths)}")
        reported = [path for path in paths[3::4] if path.stem not in _HAD_A_SAY]
        choosing = [path for path in paths[1::2] if path not in reported]
        identity = [[folder.name for folder in options.images], len(paths), options.scale]
        super().__init__(options.output, identity, options.device, options.scale)
        self.photographs = [tp.read_image(path) for path in paths[::2]]
        tests, self.side = (choosing, 240) if options.choosing else (reported, 336)
        self.tests = [v2.CenterCrop(self.side)(tp.read_image(path)).to(self.device) for path in tests]
        self.drawings = [draw(384, seed) for seed in (0, 1) for draw in (drawings.drawing, drawings.text)]
        self.drawn_tests = [
            draw(240, seed + 2 * options.choosing).to(self.device)
            for seed in (2, 3)
            for draw in (drawings.drawing, drawings.text)
        ]
        shown = *pictures.photographs(), drawings.drawing(192, 6), drawings.text(192, 6)
        self.shown = [image.to(self.device) for image in shown]
