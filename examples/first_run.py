"""Train one small upscaler on MSE and on TextureNLPD, and compare enlarged crops. It downloads nothing."""

import argparse
import copy
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from rich.progress import track
from skimage import data
from torch import Tensor, nn

import torch_perceptual as tp

Loss = Callable[[Tensor, Tensor], Tensor]

FACTOR, CROP, SHOWN, ZOOM = 4, 96, 96, 3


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
    optimizer, device = torch.optim.Adam(model.parameters()), next(model.parameters()).device
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=steps + 1, pct_start=0.1)
    torch.manual_seed(1)
    for _ in track(range(steps), f"{label:<26}"):
        chosen = [crops[index] for index in torch.randperm(len(crops))[:3]]
        clean = torch.stack(
            [each[torch.randint(len(each), ()), torch.randint(len(each[0]), ())] for each in chosen]
        ).to(device)
        optimizer.zero_grad()
        loss(model(shrunk(clean)), clean).backward()
        optimizer.step()
        schedule.step()
    return model


@torch.no_grad()
def show(models: dict[str, nn.Module], path: Path) -> None:
    """Save enlarged crops of each model's results on photographs that it was not trained on."""
    places = [(data.chelsea(), 50, 130), (data.astronaut(), 330, 130), (data.grass(), 200, 200)]
    names, device = ["input", *models, "original"], next(next(iter(models.values())).parameters()).device
    side = ZOOM * SHOWN + 6
    sheet = Image.new("RGB", (side * len(names), side * len(places) + 28), "white")
    for row, (array, top, left) in enumerate(places):
        height, width = (size // FACTOR * FACTOR for size in array.shape[:2])
        clean = photograph(array)[None, :, :height, :width].to(device)
        outputs = [model(shrunk(clean)) for model in models.values()]
        for column, image in enumerate([F.interpolate(shrunk(clean), scale_factor=FACTOR), *outputs, clean]):
            crop = F.interpolate(image[..., top : top + SHOWN, left : left + SHOWN], scale_factor=ZOOM)
            pixels = (255 * crop[0].clamp(0, 1)).round().byte().permute(1, 2, 0).cpu().numpy()
            sheet.paste(Image.fromarray(pixels), (side * column + 3, side * row + 28))
    for column, name in enumerate(names):
        ImageDraw.Draw(sheet).text((side * (column + 0.5), 14), name, "black", anchor="mm", font_size=16)
    path.parent.mkdir(parents=True, exist_ok=True)
    sheet.save(path)
    print(f"Wrote {path}")


def main(losses: dict[str, Loss]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500, help="for each loss")
    parser.add_argument("--output", type=Path, default=Path("results/first_run.png"))
    best = torch.accelerator.current_accelerator(check_available=True) or "cpu"
    parser.add_argument("--device", type=torch.device, default=best, help="by default the best one present")
    options = parser.parse_args()
    torch.manual_seed(0)
    start = Upscaler().to(options.device)
    show(
        {name: trained(start, loss, options.steps, f"training on {name}") for name, loss in losses.items()},
        options.output,
    )


if __name__ == "__main__":
    main({"MSE": F.mse_loss, "TextureNLPD": tp.TextureNLPD()})
