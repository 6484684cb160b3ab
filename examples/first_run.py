"""Train one small upscaler on MSE and on TextureNLPD, and compare enlarged crops. It downloads nothing."""

import argparse
import copy
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from rich.progress import track
from skimage import data
from torch import Tensor, nn

import torch_perceptual as tp

Loss = Callable[[Tensor, Tensor], Tensor]

FACTOR, CROP, SHOWN = 4, 96, 96


def photograph(array: object) -> Tensor:
    image = torch.tensor(array) / 255
    return image.permute(2, 0, 1) if image.dim() == 3 else image.expand(3, -1, -1)


def shrunk(image: Tensor) -> Tensor:
    return F.interpolate(image, scale_factor=1 / FACTOR, mode="bicubic", antialias=True)


class Upscaler(nn.Module):
    """Bicubic enlargement, corrected by five convolutions with outputs of their own for R, G and B."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        hidden = [
            layer for n in (3, *[width] * 3) for layer in (nn.Conv2d(n, width, 3, padding=1), nn.GELU())
        ]
        self.layers = nn.Sequential(
            *hidden, nn.Conv2d(width, 3 * FACTOR**2, 3, padding=1), nn.PixelShuffle(FACTOR)
        )

    def forward(self, small: Tensor) -> Tensor:
        detail = small - F.avg_pool2d(small, 3, stride=1, padding=1, count_include_pad=False)
        return F.interpolate(small, scale_factor=FACTOR, mode="bicubic") + self.layers(30 * detail) / 10


def trained(start: nn.Module, loss: Loss, steps: int, label: str) -> nn.Module:
    arrays = (
        data.rocket(),
        *data.stereo_motorcycle()[:2],
        data.immunohistochemistry(),
        data.coffee(),
        data.gravel(),
    )
    # Views of every crop of each photograph, by its top left corner.
    crops = [
        photograph(array).unfold(1, CROP, 1).unfold(2, CROP, 1).permute(1, 2, 0, 3, 4) for array in arrays
    ]
    model = copy.deepcopy(start).to(memory_format=torch.channels_last)
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=steps + 1, pct_start=0.1)
    torch.manual_seed(1)
    for _ in track(range(steps), f"{label:<26}"):
        chosen = [crops[index] for index in torch.randperm(len(crops))[:3]]
        clean = torch.stack(
            [each[torch.randint(len(each), ()), torch.randint(len(each[0]), ())] for each in chosen]
        )
        optimizer.zero_grad()
        loss(model(shrunk(clean)), clean).backward()
        optimizer.step()
        schedule.step()
    return model


@torch.no_grad()
def show(models: dict[str, nn.Module], path: Path) -> None:
    """Save enlarged crops of each model's results on photographs that it was not trained on."""
    places = [(data.chelsea(), 50, 130), (data.astronaut(), 330, 130), (data.grass(), 200, 200)]
    figure = Figure(figsize=(2.88 * (len(models) + 2), 2.88 * len(places) + 0.4), layout="constrained")
    for axes, (array, top, left) in zip(figure.subplots(len(places), len(models) + 2), places, strict=True):
        clean = photograph(array)[
            None, :, : len(array) // FACTOR * FACTOR, : len(array[0]) // FACTOR * FACTOR
        ]
        outputs = {name: model(shrunk(clean)) for name, model in models.items()}
        columns = {"input": F.interpolate(shrunk(clean), scale_factor=FACTOR), **outputs, "original": clean}
        for axis, (name, image) in zip(axes, columns.items(), strict=True):
            axis.imshow(
                image[0, :, top : top + SHOWN, left : left + SHOWN].clamp(0, 1).permute(1, 2, 0),
                interpolation="nearest",
            )
            axis.set(title=name if axis in figure.axes[: len(axes)] else "", xticks=[], yticks=[])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")


def main(losses: dict[str, Loss]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500, help="for each loss")
    parser.add_argument("--output", type=Path, default=Path("results/first_run.png"))
    options = parser.parse_args()
    torch.manual_seed(0)
    start = Upscaler()
    show(
        {name: trained(start, loss, options.steps, f"training on {name}") for name, loss in losses.items()},
        options.output,
    )


if __name__ == "__main__":
    main({"MSE": F.mse_loss, "TextureNLPD": tp.TextureNLPD(preset="sharp_v2")})
