"""What the recipes share: options, photographs, losses and a training loop."""

import argparse
import atexit
import copy
import importlib.util
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.distributed as dist
import torch.nn.functional as F
from rich.console import Console
from rich.progress import track
from torch import Tensor, nn
from torchvision.transforms import v2

import torch_perceptual as tp

Loss = Callable[[Tensor, Tensor], Tensor]

HAS_PIQ = importlib.util.find_spec("piq") is not None  # for MS-SSIM and FSIM


def our_losses() -> dict[str, Loss]:
    return {"NLPD": tp.NLPD(color="ycbcr"), "adaptive": tp.AdaptiveDistortion(), "Weber": tp.WeberDistance()}


def anchored(loss: Loss, mse_weight: float = 10.0) -> Loss:
    """A little MSE holds what a perceptual loss forgives or saturates on."""
    return lambda prediction, target: (
        loss(prediction, target) + mse_weight * F.mse_loss(prediction.float(), target)
    )


def parser(description: str | None, warmup: int, steps: int) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    options.add_argument("--images", type=Path, help="a folder: train on its first half, test on the second")
    options.add_argument("--warmup", type=int, default=warmup, help="steps with MSE at the start")
    options.add_argument("--steps", type=int, default=steps, help="further steps with each loss")
    options.add_argument(
        "--output", type=Path, default=Path("results"), help="folder for tables and pictures"
    )
    options.add_argument(
        "--device", default="cuda" if torch.cuda.is_available() else "cpu", help="where to train"
    )
    options.add_argument("--autocast", action="store_true", help="train in bfloat16")
    options.add_argument("--compile", action="store_true", help="train with torch.compile")
    return options


def read_folder(folder: Path) -> list[Tensor]:
    suffixes = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp")
    paths = [p for p in sorted(folder.rglob("[!.]*")) if p.suffix.lower() in suffixes]
    if not paths:
        raise SystemExit(f"{folder} holds no images")
    return [tp.read_image(path) for path in paths]


def photographs(folder: Path | None) -> tuple[list[Tensor], list[Tensor]]:
    """Images to train on, and others to test on."""
    if folder is None:
        from skimage import data

        arrays = [data.astronaut(), data.coffee(), data.rocket(), data.stereo_motorcycle()[0], data.chelsea()]
        images = [torch.from_numpy(array).permute(2, 0, 1) / 255 for array in arrays]
        return images[:-1], images[-1:]
    images = read_folder(folder)
    if len(images) < 2:
        raise SystemExit(f"{folder} needs two images or more, to test on some that were not trained on")
    return images[: len(images) // 2], images[len(images) // 2 :]


def centre_crops(images: list[Tensor], size: int = 256) -> Tensor:
    return torch.stack([v2.functional.center_crop(image, [size, size]) for image in images])


@dataclass
class Trainer:
    """Adam on random crops, on one device or on those of `torchrun`."""

    images: list[Tensor]
    device: torch.device
    autocast: bool = False
    compile: bool = False
    rank: int = 0
    crops: int = 8
    side: int = 64
    quiet: bool = False
    steady: bool = False  # clip gradients and end on a cosine, so that luck decides less

    @classmethod
    def start(cls, images: list[Tensor], options: argparse.Namespace) -> "Trainer":
        device = torch.device(options.device)
        options.output.mkdir(parents=True, exist_ok=True)
        if "RANK" not in os.environ:
            return cls(images, device, options.autocast, options.compile)
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        atexit.register(dist.destroy_process_group)
        return cls(images, device, options.autocast, options.compile, dist.get_rank())

    def batch(self, count: int | None = None) -> Tensor:
        crop = v2.Compose([v2.RandomCrop(self.side, pad_if_needed=True), v2.RandomHorizontalFlip()])
        chosen = torch.randint(len(self.images), (count or self.crops,)).tolist()
        return torch.stack([crop(self.images[index]) for index in chosen]).to(self.device)

    def train(
        self,
        model: nn.Module,
        objective: Callable[[nn.Module, Tensor], Tensor],
        steps: int,
        label: str,
        *,
        learning_rate: float = 1e-3,
        seed: int = 0,
    ) -> nn.Module:
        """Train a copy of `model` to lower `objective(model, crops)`. One seed gives one series of crops."""
        model = network = copy.deepcopy(model).to(self.device, memory_format=torch.channels_last)
        if dist.is_initialized():
            network = nn.parallel.DistributedDataParallel(model)
        if self.compile:
            torch.compiler.reset()
            objective = torch.compile(objective)
        optimizer = torch.optim.Adam(model.parameters(), learning_rate)

        def pace(step: int) -> float:
            decay = math.cos(math.pi / 2 * step / steps) ** 2 if self.steady else 2 - 2 * step / steps
            return min((step + 1) / 20, 1, decay)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, pace)
        torch.manual_seed(1000 * seed + self.rank)
        is_hidden = self.quiet or self.rank > 0
        for _ in track(range(steps), f"{label:<24}", console=Console(stderr=True), disable=is_hidden):
            with torch.autocast(self.device.type, torch.bfloat16, enabled=self.autocast):
                loss = objective(network, self.batch())
            optimizer.zero_grad()
            loss.backward()
            if self.steady:
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            schedule.step()
        return model
