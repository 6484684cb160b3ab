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
from results import details, judge, side_by_side, table
from torch import Tensor, nn
from training import Loss, Trainer, anchored, centre_crops, our_losses, parser, photographs

MSE_LAMBDAS = (0.0018, 0.0067, 0.025)  # as in CompressAI, where they multiply 255² · MSE


class Codec(nn.Module):
    """A transform of 8×8 blocks with a nonlinear correction on each side, and a factorized prior."""

    def __init__(self, samples: Tensor, latents: int = 64, width: int = 48) -> None:
        super().__init__()
        self.analysis = nn.Conv2d(3, latents, 8, stride=8, bias=False)
        self.synthesis = nn.ConvTranspose2d(latents, 3, 8, stride=8, bias=False)
        self.before = nn.Sequential(
            nn.PixelUnshuffle(4),
            nn.Conv2d(48, width, 3, padding=1),
            nn.GELU(),
            nn.Conv2d(width, latents, 4, 2, 1),
        )
        self.after = nn.Sequential(
            nn.PixelUnshuffle(4),
            nn.Conv2d(48, width, 3, padding=1),
            nn.GELU(),
            nn.Conv2d(width, 48, 3, padding=1),
            nn.PixelShuffle(4),
        )
        # Principal components make a usable codec from the first step, which spares hours on a CPU.
        blocks = F.unfold(samples.cpu() - 0.5, 8, stride=8).transpose(1, 2).flatten(0, 1)
        _, spread, basis = torch.linalg.svd(blocks / len(blocks) ** 0.5, full_matrices=False)
        for layer in (self.analysis, self.synthesis):
            layer.weight.data = basis[:latents].reshape(latents, 3, 8, 8).clone()
        for weight in (*self.before[-1].parameters(), *self.after[-2].parameters()):
            nn.init.zeros_(weight)
        # Each latent's prior mixes three logistics. Logarithms are stored a tenth as large, to learn faster.
        self.gain = nn.Parameter(torch.full((latents, 1, 1), 0.15))
        scales = spread[:latents, None, None, None] * torch.tensor([0.1, 0.4, 1.2])
        self.scales = nn.Parameter(scales.clamp(min=1e-4).log() / 10)
        self.shares = nn.Parameter(torch.zeros(latents, 1, 1, 3))

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The decoded image, and the bits a pixel."""
        gain = (10 * self.gain).exp()
        latent = (self.analysis(image - 0.5) + self.before(image - 0.5)).float() * gain
        rounded = latent + (latent.round() - latent).detach()
        coded = latent + torch.rand_like(latent) - 0.5 if torch.is_grad_enabled() else rounded
        distance, scales = coded.abs()[..., None], (10 * self.scales).exp() * gain[..., None]
        mass = torch.sigmoid((0.5 - distance) / scales) - torch.sigmoid((-0.5 - distance) / scales)
        bits = -((mass * (10 * self.shares).softmax(-1)).sum(-1) + 1e-9).log2().sum()
        decoded = self.synthesis(rounded / gain)
        return 0.5 + (decoded + self.after(decoded)).float(), bits / image[:, 0].numel()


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


def matching_weight(loss: Loss, mse_weight: Tensor, codec: nn.Module, images: Tensor) -> Tensor:
    """A first λ: the one at which shrinking the codec's errors pays as much as it does under MSE."""
    with torch.no_grad():
        decoded = codec(images)[0]
        smaller = decoded.lerp(images, 0.1)
        gain, mse_gain = (f(decoded, images) - f(smaller, images) for f in (loss, F.mse_loss))
    return mse_weight * mse_gain / gain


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
