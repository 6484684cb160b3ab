"""Time forward plus backward beside the peers, and write the tables."""

import argparse
import subprocess
import sys
from pathlib import Path

import torch
import torch.nn.functional as F
from measure import (
    Loss,
    hardware,
    images,
    kept_inputs,
    markdown,
    median_seconds,
    step_of,
)
from peers import lab_mse, nlpd_peers
from torch import nn

import torch_perceptual as tp

GREY, COLOUR = (16, 1, 256, 256), (8, 3, 256, 256)
SIZES = [(256, 256), (512, 512), (1080, 1920), (2160, 3840), (3416, 6072)]  # the last is ten times 1080p


def reference(loss: Loss) -> Loss:
    return tp.backend("reference")(loss.forward)


def against_peers(device: torch.device, options: argparse.Namespace) -> str:
    def compiled(name: str, loss: nn.Module) -> dict[str, Loss]:
        return (
            {}
            if options.no_compile
            else {f"{name}, compiled": torch.compile(loss, fullgraph=True, dynamic=False)}
        )

    def learnable(name: str, kind: type[tp.Metric]) -> dict[str, Loss]:
        return {name: kind(), f"{name}, learnable": kind(learnable=True).to(device)}

    adaptive = learnable("adaptive", tp.AdaptiveDistortion) | compiled("adaptive", tp.AdaptiveDistortion())
    others = {
        "NLPD, ycbcr": tp.NLPD(color="ycbcr"),
        "NLPD, tuned_v1": tp.NLPD(preset="tuned_v1"),
        "NLPD, denoise_v1": tp.NLPD(preset="denoise_v1"),
        "DisplayNLPD": tp.DisplayNLPD(),
        "NLPD, ycbcr, reference": reference(tp.NLPD(color="ycbcr")),
        "adaptive, reference": reference(tp.AdaptiveDistortion()),
        "ΔE 1976": tp.DeltaE(),
        "S-CIELAB": tp.SCIELAB(),
    }
    grey = learnable("NLPD", tp.NLPD) | {"NLPD, reference": reference(tp.NLPD())}
    groups = [
        (GREY, grey | compiled("NLPD", tp.NLPD()), nlpd_peers(device)),
        ((1, 1, 1080, 1920), grey, nlpd_peers(device)),
        ((16, 1, 64, 64), {"NLPD": tp.NLPD()}, nlpd_peers(device)),
        (COLOUR, adaptive | learnable("Weber", tp.WeberDistance) | others, {"kornia Lab MSE": lab_mse}),
        ((1, 3, 1080, 1920), {"adaptive": tp.AdaptiveDistortion()}, {"kornia Lab MSE": lab_mse}),
    ]
    rows = []
    for shape, ours, peers in groups:
        pair, size = images(shape, device), "×".join(map(str, shape))
        losses = ours | peers | {"F.mse_loss": F.mse_loss}
        steps = {name: step_of(loss, *pair) for name, loss in losses.items()}
        seconds = median_seconds(steps, device, options.rounds)
        fastest_peer = min((seconds[name] for name in peers), default=float("nan"))
        for name, time in seconds.items():
            figures = [1e3 * time, fastest_peer / time, time / seconds["F.mse_loss"]]
            figures += [kept_inputs(losses[name], *pair)]
            rows.append([size, name, *(f"{figure:.{1 if figure >= 10 else 2}f}" for figure in figures)])
    return markdown(["input", "loss", "ms", "speed / peer's", "time / MSE's", "kept"], rows)


def beside_other_work(device: torch.device, rounds: int) -> str:
    """With a process spinning for each thread."""
    pair = images(COLOUR, device)
    losses = {
        "NLPD, ycbcr": tp.NLPD(color="ycbcr"),
        "adaptive": tp.AdaptiveDistortion(),
        "NLPD, ycbcr, reference": reference(tp.NLPD(color="ycbcr")),
        "F.mse_loss": F.mse_loss,
    }
    steps = {name: step_of(loss, *pair) for name, loss in losses.items()}
    alone = median_seconds(steps, device, rounds)
    spin = [sys.executable, "-c", "import time; end = time.time() + 120\nwhile time.time() < end: pass"]
    others = [subprocess.Popen(spin) for _ in range(torch.get_num_threads())]
    try:
        busy = median_seconds(steps, device, rounds)
    finally:
        for process in others:
            process.kill()
            process.wait()
    return markdown(["", *losses], [["time, busy / idle", *(f"{busy[n] / alone[n]:.1f}" for n in losses)]])


def scaling(device: torch.device, rounds: int) -> str:
    losses = {
        "NLPD": (tp.NLPD(), 1),
        "adaptive": (tp.AdaptiveDistortion(), 3),
        "Weber": (tp.WeberDistance(), 3),
        "F.mse_loss": (F.mse_loss, 3),
    }
    rows = []
    for height, width in SIZES:
        pairs = {channels: images((1, channels, height, width), device) for channels in (1, 3)}
        steps = {name: step_of(loss, *pairs[channels]) for name, (loss, channels) in losses.items()}
        pixels = height * width
        seconds = median_seconds(steps, device, rounds if pixels < 2e6 else 3)
        cells = [f"{1e9 * time / pixels:.1f}" for time in seconds.values()]
        rows.append([f"{height}×{width}", *cells])
    return markdown(["ns a pixel", *losses], rows)


def patch_sizes(device: torch.device, rounds: int) -> str:
    pair = images(COLOUR, device)
    steps = {str(size): step_of(tp.AdaptiveDistortion(patch_size=size), *pair) for size in (3, 11, 21, 51)}
    seconds = median_seconds(steps, device, rounds)
    return markdown(
        ["patch size", *steps],
        [["time / that of 11", *(f"{t / seconds['11']:.2f}" for t in seconds.values())]],
    )


def training_step(device: torch.device, rounds: int) -> str:
    """A DnCNN of 17 layers and 64 channels with Adam, on crops just large enough for MS-SSIM."""
    import piq

    hidden = [layer for _ in range(15) for layer in (nn.Conv2d(64, 64, 3, padding=1), nn.ReLU())]
    network = nn.Sequential(
        nn.Conv2d(3, 64, 3, padding=1), nn.ReLU(), *hidden, nn.Conv2d(64, 3, 3, padding=1)
    )
    optimizer = torch.optim.Adam(network.to(device, memory_format=torch.channels_last).parameters())
    noisy, clean = images((2, 3, 192, 192), device)

    def without_a_loss() -> None:
        optimizer.zero_grad()
        network(noisy.detach()).backward(clean - 0.5)
        optimizer.step()

    losses = {
        "F.mse_loss": F.mse_loss,
        "NLPD, tuned_v1": tp.NLPD(preset="tuned_v1"),
        "adaptive": tp.AdaptiveDistortion(),
        "Weber": tp.WeberDistance(),
        "piq MS-SSIM": piq.MultiScaleSSIMLoss(),
    }
    steps = {name: step_of(loss, noisy, clean) for name, loss in losses.items()}
    seconds = median_seconds(steps | {"network": without_a_loss}, device, rounds)
    shares = [f"{seconds[name] / (seconds[name] + seconds['network']):.1%}" for name in losses]
    return markdown(["", *losses], [["share of a training step", *shares]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--no-compile", action="store_true", help="leave out the torch.compile rows")
    parser.add_argument(
        "--no-scaling", action="store_true", help="leave out the largest images, which need 2 GB"
    )
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    device = options.device
    sections = [
        lambda: hardware(device) + "\n",
        lambda: against_peers(device, options),
        lambda: beside_other_work(device, min(options.rounds, 7)),
        lambda: patch_sizes(device, options.rounds),
        lambda: training_step(device, min(options.rounds, 3)),
        lambda: "" if options.no_scaling else scaling(device, options.rounds),
    ]
    with (options.output / "speed.md").open("w", encoding="utf-8") as file:
        for section in sections:
            text = section()
            print(text, flush=True)
            print(text, file=file, flush=True)


if __name__ == "__main__":
    main()
