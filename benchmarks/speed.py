"""Time forward plus backward beside the peers, and write the tables and a plot."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from measure import (
    Loss,
    hardware,
    images,
    markdown,
    median_seconds,
    operator_count,
    peak_bytes,
    saved_inputs,
    step_of,
)
from peers import lab_mse, nlpd_peers
from torch import nn

import torch_perceptual as tp

GREY, COLOUR = (16, 1, 256, 256), (8, 3, 256, 256)
SIZES = [(256, 256), (512, 512), (1080, 1920), (2160, 3840), (3416, 6072)]  # the last is ten times 1080p


def against_peers(device: torch.device, options: argparse.Namespace, figure: Figure) -> str:
    def compiled(name: str, loss: nn.Module) -> dict[str, Loss]:
        return (
            {}
            if options.no_compile
            else {f"{name}, compiled": torch.compile(loss, fullgraph=True, dynamic=False)}
        )

    def learnable(name: str, kind: type[tp.Metric]) -> dict[str, Loss]:
        return {name: kind(), f"{name}, learnable": kind(learnable=True).to(device)}

    adaptive = learnable("adaptive", tp.AdaptiveDistortion) | compiled("adaptive", tp.AdaptiveDistortion())
    others = {"NLPD, ycbcr": tp.NLPD(color="ycbcr"), "ΔE 1976": tp.DeltaE(), "S-CIELAB": tp.SCIELAB()}
    groups = [
        (GREY, learnable("NLPD", tp.NLPD) | compiled("NLPD", tp.NLPD()), nlpd_peers(device)),
        ((1, 1, 1080, 1920), learnable("NLPD", tp.NLPD), nlpd_peers(device)),
        (COLOUR, adaptive | learnable("Weber", tp.WeberDistance) | others, {"kornia Lab MSE": lab_mse}),
        ((1, 3, 1080, 1920), {"adaptive": tp.AdaptiveDistortion()}, {"kornia Lab MSE": lab_mse}),
    ]
    rows = []
    for axis, (shape, ours, peers) in zip(figure.subplots(2, 2).flat, groups, strict=True):
        pair, size = images(shape, device), "×".join(map(str, shape))
        losses = ours | peers | {"F.mse_loss": F.mse_loss}
        steps = {name: step_of(loss, *pair) for name, loss in losses.items()}
        seconds = median_seconds(steps, device, options.rounds)
        fastest_peer = min((seconds[name] for name in peers), default=float("nan"))
        for name, time in seconds.items():
            figures = [1e3 * time, fastest_peer / time, time / seconds["F.mse_loss"]]
            figures += [peak_bytes(steps[name], device) / pair[0].nbytes, saved_inputs(losses[name], *pair)]
            rows.append([size, name, *(f"{figure:.{1 if figure >= 10 else 2}f}" for figure in figures)])
        colours = ["tab:blue" if name in ours else "tab:gray" for name in seconds]
        axis.bar_label(
            axis.barh(list(seconds), [1e3 * time for time in seconds.values()], color=colours), fmt="%.0f"
        )
        axis.set(title=size, xlabel="ms, forward and backward", xmargin=0.15)
        axis.invert_yaxis()
    return markdown(["input", "loss", "ms", "speed / peer's", "time / MSE's", "peak memory", "saved"], rows)


def operators() -> str:
    cases = [
        ("NLPD", tp.NLPD(), GREY),
        ("NLPD, learnable", tp.NLPD(learnable=True).to("meta"), GREY),
        ("NLPD, ycbcr", tp.NLPD(color="ycbcr"), COLOUR),
        ("adaptive", tp.AdaptiveDistortion(), COLOUR),
        ("Weber", tp.WeberDistance(), COLOUR),
        ("F.mse_loss", F.mse_loss, COLOUR),
    ]
    return markdown(
        [name for name, *_ in cases], [[str(operator_count(loss, shape)) for _, loss, shape in cases]]
    )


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
        seconds = median_seconds(steps, device, rounds if pixels < 2e6 else 1)
        cells = [
            f"{1e9 * seconds[name] / pixels:.0f} ns, {peak_bytes(step, device) / pixels:.0f} B"
            for name, step in steps.items()
        ]
        rows.append([f"{height}×{width}", *cells])
    return markdown(["for each pixel of", *losses], rows)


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
        "NLPD, ycbcr": tp.NLPD(color="ycbcr"),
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
        "--no-scaling", action="store_true", help="leave out the largest images, which need 4 GB"
    )
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    device, figure = options.device, Figure(figsize=(11, 6), layout="constrained")
    sections = [
        lambda: hardware(device) + "\n",
        lambda: against_peers(device, options, figure),
        operators,
        lambda: patch_sizes(device, options.rounds),
        lambda: training_step(device, min(options.rounds, 3)),
        lambda: "" if options.no_scaling else scaling(device, options.rounds),
    ]
    with (options.output / "speed.md").open("w", encoding="utf-8") as file:
        for section in sections:
            text = section()
            print(text, flush=True)
            print(text, file=file, flush=True)
    figure.savefig(options.output / "speed.png", dpi=90)


if __name__ == "__main__":
    main()
