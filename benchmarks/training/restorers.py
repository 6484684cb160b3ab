"""The networks of the benchmarks: two that others trained, and small ones to train from a random start."""

from itertools import pairwise
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


def _stack(*widths: int) -> nn.Sequential:
    layers = [part for pair in pairwise(widths) for part in (_convolution(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


class FFDNet(nn.Module):
    """The colour denoiser of Zhang, Zuo and Zhang (2018), told the noise's σ."""

    def __init__(self, weights: Path, sigma: float) -> None:
        super().__init__()
        self.sigma, self.model = sigma, _stack(13, *[96] * 11, 12)
        self.load_state_dict(torch.load(weights, map_location="cpu", weights_only=True))

    def forward(self, noisy: Tensor) -> Tensor:
        planes = F.pad(F.pixel_unshuffle(noisy, 2), (0, 0, 0, 0, 0, 1), value=self.sigma)
        return F.pixel_shuffle(self.model(planes), 2)


class SPAN(nn.Module):
    """The fourfold upscaler of Wan and others (2024), with its branches merged as for inference."""

    def __init__(self, weights: Path, width: int = 28) -> None:
        super().__init__()
        self.conv_1, self.conv_2 = _convolution(3, width), _convolution(width, width)
        self.blocks = nn.ModuleList(
            nn.ModuleDict({f"c{n}_r": _convolution(width, width) for n in (1, 2, 3)}) for _ in range(6)
        )
        self.conv_cat = nn.Conv2d(4 * width, width, 1)
        self.upsampler = nn.Sequential(_convolution(width, 48), nn.PixelShuffle(4))
        saved = torch.load(weights, map_location="cpu", weights_only=True)
        saved = {key.replace(".eval_conv", ""): value for key, value in saved.items()}
        for index, block in enumerate(self.blocks):
            block.load_state_dict({key: saved[f"block_{index + 1}.{key}"] for key in block.state_dict()})
        self.load_state_dict({key: saved.get(key, value) for key, value in self.state_dict().items()})

    def forward(self, small: Tensor) -> Tensor:
        mean = small.new_tensor([0.4488, 0.4371, 0.4040])[:, None, None]
        states = [self.conv_1(255 * (small - mean))]
        for block in self.blocks:
            inner = F.silu(block["c1_r"](states[-1]))
            outer = block["c3_r"](F.silu(block["c2_r"](inner)))
            states.append((outer + states[-1]) * (outer.sigmoid() - 0.5))
        joined = torch.cat([states[0], self.conv_2(states[-1]), states[1], inner], 1)
        return self.upsampler(self.conv_cat(joined))


class SmallDenoiser(nn.Module):
    """A 3×3 blur, corrected by four convolutions at half resolution."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.PixelUnshuffle(2), _stack(12, *[width] * 3, 12), nn.PixelShuffle(2))

    def forward(self, noisy: Tensor) -> Tensor:
        blurred = F.avg_pool2d(noisy, 3, stride=1, padding=1, count_include_pad=False)
        # Amplified detail lets the network learn within a few hundred steps.
        return blurred + self.layers(8 * (noisy - blurred) + noisy - 0.5) / 8


class SmallUpscaler(nn.Module):
    """Five convolutions beside a linear one, and a threefold pixel shuffle. It starts from noise."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.layers, self.linear = _stack(3, *[width] * 4, 27), _convolution(3, 27)

    def forward(self, small: Tensor) -> Tensor:
        return F.pixel_shuffle(self.linear(small - 0.5) + self.layers(4 * (small - 0.5)) / 4, 3) + 0.5


class ShuffleDenoiser(nn.Module):
    """Four convolutions at half resolution, whose pixel shuffle is added to the noisy image."""

    def __init__(self, width: int = 32, channels: int = 3) -> None:
        super().__init__()
        stack = _stack(4 * channels, *[width] * 3, 4 * channels)
        self.layers = nn.Sequential(nn.PixelUnshuffle(2), stack, nn.PixelShuffle(2))

    def forward(self, noisy: Tensor) -> Tensor:
        return noisy + self.layers(noisy - 0.5)


class Autoencoder(nn.Module):
    """Six latents for each 4×4 pixels, and a weak decoder that doubles the size twice."""

    def __init__(self, transposed: bool, width: int = 24) -> None:
        super().__init__()

        def doubling(outputs: int) -> list[nn.Module]:
            if transposed:
                return [nn.ConvTranspose2d(width, outputs, 4, stride=2, padding=1)]
            return [nn.Upsample(scale_factor=2), _convolution(width, outputs)]

        self.encoder = nn.Sequential(nn.PixelUnshuffle(4), _convolution(48, 6))
        self.decoder = nn.Sequential(
            _convolution(6, width), nn.LeakyReLU(0.2), *doubling(width), nn.LeakyReLU(0.2), *doubling(3)
        )

    def forward(self, image: Tensor) -> Tensor:
        return self.decoder(self.encoder(image - 0.5)) + 0.5


class Gaussians(nn.Module):
    """One square image as a sum of coloured, rotated 2D Gaussians, which start at random places."""

    def __init__(self, side: int, count: int = 150) -> None:
        super().__init__()
        # A step of the optimizer should move a centre by more than a colour, so centres are stored shrunk.
        self.centres = nn.Parameter(torch.rand(count, 2) * side / 10)
        self.shapes = nn.Parameter(torch.zeros(count, 3))
        self.colours = nn.Parameter(0.05 * torch.randn(count, 3))
        self.register_buffer("places", torch.cartesian_prod(*[torch.arange(float(side))] * 2), False)
        self.side = side

    def forward(self) -> Tensor:
        first, second, shear = (self.shapes.exp() - self.shapes.new_tensor([0, 0, 1])).div(3).unbind(1)
        down, across = (10 * self.centres).unbind(1)
        # Each Gaussian's two axes are affine functions of the place.
        u = self.places @ torch.stack([first, shear]) - (first * down + shear * across)
        v = self.places[:, 1:] * second - second * across
        weights = (-0.5 * (u * u + v * v)).clamp(min=-20).exp()
        return 0.5 + (weights @ self.colours).T.unflatten(1, (self.side, self.side))[None]
