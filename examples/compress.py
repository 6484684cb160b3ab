"""Train a small codec on rate + λ · distortion, with MSE and with each loss, at three rates.

The rate is estimated by the entropy model; no bit stream is written. Each perceptual codec
continues from an MSE one, and its λ is steered until it spends as many bits.
"""

import copy
from pathlib import Path

import torch
import torch.distributed as dist
import torch.nn.functional as F
from matplotlib.figure import Figure
from networks import Codec, matching_weight
from results import details, judge, side_by_side, table
from torch import Tensor, nn
from training import Loss, Trainer, anchored, centre_crops, our_losses, parser, photographs

MSE_LAMBDAS = (0.0018, 0.0067, 0.025)  # as in CompressAI, where they multiply 255² · MSE


class RateDistortion:
    """rate + λ · loss. Given a `rival` codec, λ moves until both spend the same on the same crops."""

    def __init__(self, loss: Loss, weight: Tensor, rival: nn.Module | None = None) -> None:
        self.loss, self.weight, self.rival = loss, weight, rival

    def __call__(self, codec: nn.Module, image: Tensor) -> Tensor:
        decoded, rate = codec(image)
        if self.rival is not None:
            surplus = (self.rival(image)[1] / rate).detach().log()
            if dist.is_initialized():
                dist.all_reduce(surplus)
                surplus /= dist.get_world_size()
            self.weight = self.weight * (0.04 * surplus).exp()
        return rate + self.weight * self.loss(decoded, image)


def plot_curves(curves: dict[str, list[dict[str, float]]], path: Path) -> None:
    judges = [name for name in curves["MSE"][0] if name not in ("λ", "bpp", "L1")]
    figure = Figure(figsize=(11, 6), layout="constrained")
    for index, name in enumerate(judges):
        axis = figure.add_subplot(
            2, (len(judges) + 1) // 2, index + 1, xlabel="estimated bits a pixel", ylabel=name
        )
        for loss, points in curves.items():
            axis.plot([p["bpp"] for p in points], [p[name] for p in points], "o-", label=loss)
    figure.axes[0].legend(title="trained with")
    figure.savefig(path, dpi=90)


def main() -> None:
    arguments = parser(__doc__, warmup=800, steps=400)
    arguments.add_argument("--lambdas", type=float, nargs="+", default=MSE_LAMBDAS, help="one MSE λ a rate")
    options = arguments.parse_args()
    train_images, test_images = photographs(options.images)
    trainer = Trainer.start(train_images, options)
    torch.manual_seed(0)
    samples, originals = trainer.batch(64), centre_crops(test_images).to(trainer.device)
    losses = {name: anchored(loss) for name, loss in our_losses().items()}

    curves: dict[str, list[dict[str, float]]] = {name: [] for name in ("MSE", *losses)}
    crops = {}
    for mse_lambda in options.lambdas:
        weight = torch.tensor(255**2 * mse_lambda, device=trainer.device)
        objectives = {"MSE": RateDistortion(F.mse_loss, weight)}
        start = trainer.train(Codec(samples), objectives["MSE"], options.warmup, f"start at λ = {mse_lambda}")
        rival = copy.deepcopy(start).requires_grad_(False)
        for name, loss in losses.items():
            objectives[name] = RateDistortion(loss, matching_weight(loss, weight, start, samples), rival)
        for name, objective in objectives.items():
            codec = trainer.train(start, objective, options.steps, f"continue with {name}", seed=1)
            with torch.no_grad():
                decoded, rate = codec(originals)
            curves[name].append(
                {"λ": float(objective.weight), "bpp": float(rate), **judge(decoded, originals)}
            )
            if mse_lambda == options.lambdas[0]:
                crops[f"{name}, {rate:.2f} bpp"] = decoded

    if trainer.rank == 0:
        rows = {
            f"{name} ({mse})": [points[i]]
            for i, mse in enumerate(options.lambdas)
            for name, points in curves.items()
        }
        text = table("trained with (MSE λ)", rows)
        (options.output / "compress.md").write_text(text, encoding="utf-8")
        print(text)
        plot_curves(curves, options.output / "rate_distortion.png")
        side_by_side(details(crops | {"original": originals}), options.output / "compress.png")


if __name__ == "__main__":
    main()
