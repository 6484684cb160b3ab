"""Time and memory of forward plus backward, beside the peers."""

import argparse

import torch
import torch.nn.functional as F

import torch_perceptual as tp
from tests.costs import Loss, images, kept_inputs, step_of

from ..tables import markdown
from .measure import hardware, median_seconds
from .peers import nlpd_peers, perceptual_peers


def groups(device: torch.device) -> list[tuple[tuple[int, ...], dict[str, Loss], list[str]]]:
    """Return each input's shape, its losses, and the peers whose fastest they are compared with."""
    texture = tp.TextureNLPD()
    sharp, peers = {"TextureNLPD": texture, **perceptual_peers(device)}, nlpd_peers(device)
    mask, lpips = torch.rand(8, 1, 256, 256, device=device) > 0.2, [name for name in sharp if "LPIPS" in name]
    others = {
        "TextureNLPD, with a mask": lambda y, x: texture(y, x, mask),
        "TextureNLPD, sum of terms()": lambda y, x: sum(texture.terms(y, x).values()),
        "TextureNLPD, reference": tp.backend("reference")(texture.forward),
        "Weberized(TextureNLPD)": tp.Weberized(texture),
        "Aligned(TextureNLPD)": tp.Aligned(texture),
        "Aligned(L1)": tp.Aligned(F.l1_loss),
        "NLPD": tp.NLPD(),
        "DisplayNLPD": tp.DisplayNLPD(),
        "adaptive": tp.AdaptiveDistortion(),
        "Weber": tp.WeberDistance(),
    }
    grey = {"NLPD": tp.NLPD(), "NLPD, learnable": tp.NLPD(learnable=True).to(device)}
    return [
        ((8, 3, 256, 256), sharp | others, lpips),
        ((1, 3, 1080, 1920), sharp, lpips),
        ((16, 1, 256, 256), grey | peers, list(peers)),
        ((16, 1, 64, 64), {"NLPD": tp.NLPD()} | peers, list(peers)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--rounds", type=int, default=5, help="for the largest inputs; smaller ones get more")
    options, rows = parser.parse_args(), []
    for shape, losses, peers in groups(options.device):
        pair, losses = images(shape, options.device), losses | {"F.mse_loss": F.mse_loss}
        steps = {name: step_of(loss, *pair) for name, loss in losses.items()}
        seconds = median_seconds(
            steps, options.device, options.rounds * min(max(4_000_000 // pair[0].numel(), 1), 8)
        )
        yardstick = min((seconds[name] for name in peers), default=float("nan"))
        for index, (name, time) in enumerate(seconds.items()):
            figures = (
                1e3 * time,
                yardstick / time,
                time / seconds["F.mse_loss"],
                kept_inputs(losses[name], *pair),
            )
            size = "" if index else "×".join(map(str, shape))
            rows.append([size, name, *(f"{figure:.{0 if figure >= 100 else 1}f}" for figure in figures)])
    print(hardware(options.device))
    print(markdown(["input", "loss", "ms", "speed / peer's", "time / MSE's", "kept"], rows))


if __name__ == "__main__":
    main()
