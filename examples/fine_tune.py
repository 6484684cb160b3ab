"""Tune TextureNLPD on votes between images, and then train a denoiser with the result. It downloads nothing.

The votes are simulated, by a formula that minds blur more than grain. Pass --votes to use a table of your
own.
"""

import argparse
import itertools
from pathlib import Path

import torch
import torch.nn.functional as F
from rich.progress import track
from skimage import data
from torch import Tensor, nn
from torchvision.transforms.v2 import RandomCrop
from torchvision.transforms.v2.functional import gaussian_blur
from torchvision.utils import save_image

import torch_perceptual as tp

NOISE = 0.08


def photograph(array: object) -> Tensor:
    return torch.tensor(array).permute(2, 0, 1) / 255


def simulated_votes(photographs: list[Tensor], folder: Path) -> Path:
    """Write crops with some blur and some grain, and a table that says which of each two is better."""
    folder.mkdir(parents=True, exist_ok=True)
    lines = ["reference,a,b,choice"]
    for scene, image in enumerate(photographs * 3):
        clean, badness = RandomCrop(96)(image), {}
        save_image(clean, folder / f"{scene}.png")
        for index, (blur, grain) in enumerate(torch.rand(6, 2).tolist()):
            name = f"{scene}-{index}.png"
            save_image(
                gaussian_blur(clean, 9, 0.3 + 1.2 * blur) + 0.04 * grain * torch.randn(96, 96), folder / name
            )
            badness[name] = blur + 0.3 * grain
        for a, b in itertools.combinations(badness, 2):
            lines.append(f"{scene}.png,{a},{b},{'A' if badness[a] < badness[b] else 'B'}")
    (folder / "votes.csv").write_text("\n".join(lines))
    return folder / "votes.csv"


def trained(loss: nn.Module, photographs: list[Tensor], steps: int, label: str) -> nn.Module:
    """Return a network that estimates the noise."""
    torch.manual_seed(0)
    hidden = [layer for width in (12, 32, 32) for layer in (nn.Conv2d(width, 32, 3, padding=1), nn.ReLU())]
    network = nn.Sequential(
        nn.PixelUnshuffle(2), *hidden, nn.Conv2d(32, 12, 3, padding=1), nn.PixelShuffle(2)
    )
    optimizer = torch.optim.Adam(network.parameters(), 2e-3)  # the loss is frozen, and stays out of it
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in track(range(steps), f"training on the {label} loss"):
        clean = torch.stack([RandomCrop(64)(image) for image in photographs])
        noisy = clean + NOISE * torch.randn_like(clean)
        optimizer.zero_grad()
        loss(noisy - network(noisy - 0.5), clean).backward()
        optimizer.step()
        schedule.step()
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--votes", type=Path, help="a table with the columns reference, a, b and choice")
    parser.add_argument("--steps", type=int, default=2000, help="for each loss")
    parser.add_argument("--output", type=Path, default=Path("results/fine_tune"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    arrays = data.astronaut(), data.coffee(), data.stereo_motorcycle()[0], data.immunohistochemistry()
    photographs = [photograph(array) for array in arrays]
    votes = options.votes or simulated_votes(photographs, options.output / "votes")

    tuning = tp.tune(votes, tp.TextureNLPD(), output=options.output / "tuned.json", progress=True)
    (before,), (after,) = tuning.before.values(), tuning.after.values()
    print(f"On scenes left out, the loss matched {before:.0%} of the votes before, and {after:.0%} after.")

    clean = photograph(data.chelsea())[:, 60:252, 120:312]
    shown = [noisy := clean + NOISE * torch.randn_like(clean)]
    for label, loss in {"untuned": tp.TextureNLPD(), "tuned": tp.load(options.output / "tuned.json")}.items():
        shown.append((noisy - trained(loss, photographs, options.steps, label)(noisy - 0.5)).detach())
        print(f"The {label} loss reaches {-10 * F.mse_loss(shown[-1], clean).log10():.1f} dB.")
    save_image([*shown, clean], options.output / "denoised.png")
    print(f"Wrote {options.output / 'denoised.png'}: noisy, untuned, tuned and clean.")


if __name__ == "__main__":
    main()
