"""Figure 3 of the adaptive-basis paper: a shift, a gain and noise of equal MSE on Kodak's `kodim05`."""

import argparse
from pathlib import Path

import kornia
import torch

import torch_perceptual as tp
from torch_perceptual.invariances import HorizontalShift, Intensity

from ..tables import markdown


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path, help="kodim05.png")
    x = tp.read_image(parser.parse_args().image).double()
    torch.manual_seed(0)
    columns = torch.arange(x.shape[-1])
    distorted = {
        "shift, `y[j] = x[j+2]`": x[..., (columns + 2).clamp(max=len(columns) - 1)],
        "shift, `y[j] = x[j-2]`": x[..., (columns - 2).clamp(min=0)],
        "gain 1.38, clipped": (1.38 * x).clamp(0, 1),
        "white noise": x + 1065**0.5 / 255 * torch.randn_like(x),
    }
    encode = kornia.color.linear_rgb_to_rgb  # so that the metric decodes back to the pixel values
    metrics = {
        "MSE": lambda y, x: (255 * (y - x)).square().mean(),
        "ΔE": tp.DeltaE(),
        "ΔE, pixels as linear RGB": lambda y, x: tp.DeltaE()(encode(y), encode(x)),
        "S-CIELAB": tp.SCIELAB(),
        "D": tp.AdaptiveDistortion(),
        "D, `step=2`": tp.AdaptiveDistortion(invariances=[Intensity(), HorizontalShift(step=2)]),
    }
    rows = [[name, *(f"{metric(y, x):.4g}" for metric in metrics.values())] for name, y in distorted.items()]
    print(markdown(["distortion", *metrics], rows))


if __name__ == "__main__":
    main()
