"""Train a small denoiser with MSE, continue with each loss, and judge every result under every metric."""

from collections import defaultdict
from pathlib import Path

import torch
import torch.nn.functional as F
from networks import Denoiser
from results import details, judge, side_by_side, table
from torch import Tensor, nn
from training import (
    HAS_PIQ,
    Loss,
    Trainer,
    anchored,
    centre_crops,
    our_losses,
    parser,
    photographs,
    read_folder,
)

NOISE = 25 / 255


def add_noise(clean: Tensor) -> Tensor:
    return clean + NOISE * torch.randn_like(clean)


def train_denoisers(
    trainer: Trainer,
    losses: dict[str, Loss],
    warmup: int,
    steps: int,
    seed: int = 0,
    start_loss: Loss = F.mse_loss,
) -> dict[str, nn.Module]:
    """One model a loss. All continue from the same MSE start, equally long and on the same crops."""

    def train(
        model: nn.Module, loss: Loss, steps: int, label: str, learning_rate: float, seed: int
    ) -> nn.Module:
        def objective(network: nn.Module, clean: Tensor) -> Tensor:
            return loss(network(add_noise(clean)), clean)

        return trainer.train(model, objective, steps, label, learning_rate=learning_rate, seed=seed)

    torch.manual_seed(seed)
    start = train(Denoiser(), start_loss, warmup, "start with MSE", 3e-3, 2 * seed)
    return {
        name: train(start, loss, steps, f"continue with {name}", 1e-3, 2 * seed + 1)
        for name, loss in losses.items()
    }


@torch.no_grad()
def denoise(models: dict[str, nn.Module], clean: Tensor) -> dict[str, Tensor]:
    torch.manual_seed(0)
    noisy = add_noise(clean)
    return {"noisy": noisy} | {
        name: torch.cat([model(x) for x in noisy.split(4)]) for name, model in models.items()
    }


@torch.compiler.disable  # its padding trips the compiler on channels-last images
def ms_ssim_loss(prediction: Tensor, target: Tensor) -> Tensor:
    """piq's MS-SSIM on the three scales that fit into a 64-pixel crop. It refuses values outside [0, 1]."""
    import piq

    weights = torch.tensor([0.0448, 0.2856, 0.3001], device=target.device)
    with torch.autocast(target.device.type, enabled=False):
        return 1 - piq.multi_scale_ssim(prediction.float().clamp(0, 1), target, scale_weights=weights)


def main() -> None:
    arguments = parser(__doc__, warmup=800, steps=300)
    arguments.add_argument(
        "--test", type=Path, action="append", default=[], help="a further folder to test on"
    )
    arguments.add_argument("--seeds", type=int, default=3, help="repetitions")
    options = arguments.parse_args()
    train_images, test_images = photographs(options.images)
    trainer = Trainer.start(train_images, options)
    tests = {"held out": test_images} | {folder.name: read_folder(folder) for folder in options.test}
    perceptual = ({"MS-SSIM": ms_ssim_loss} if HAS_PIQ else {}) | our_losses()
    losses = {"MSE": F.mse_loss, "L1": F.l1_loss} | {
        name: anchored(loss) for name, loss in perceptual.items()
    }

    scores: dict[str, dict[str, list[dict[str, float]]]] = {name: defaultdict(list) for name in tests}
    for seed in range(options.seeds):
        models = train_denoisers(trainer, losses, options.warmup, options.steps, seed)
        if trainer.rank > 0:
            continue
        for test, images in tests.items():
            clean = centre_crops(images).to(trainer.device)
            outputs = denoise(models, clean)
            for name in models:
                scores[test][name].append(judge(outputs[name], clean))
            if seed == 0 and test == "held out":
                side_by_side(details(outputs | {"clean": clean}), options.output / "denoise.png")
    if trainer.rank == 0:
        tables = "\n".join(table(f"{test}: trained with", runs) for test, runs in scores.items())
        (options.output / "denoise.md").write_text(tables, encoding="utf-8")
        print(tables)


if __name__ == "__main__":
    main()
