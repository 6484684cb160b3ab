"""A codec that is small enough to train in a minute on a CPU, and its bit streams."""

import struct

import constriction
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

_LARGEST_SYMBOL = 1023
_HEADER = struct.Struct("<HH")


def _correction(width: int, last: nn.Conv2d) -> list[nn.Module]:
    for weight in last.parameters():
        nn.init.zeros_(weight)
    return [nn.PixelUnshuffle(4), nn.Conv2d(48, width, 3, padding=1), nn.GELU(), last]


class Codec(nn.Module):
    """A transform of 8×8 blocks with a nonlinear correction on each side, and a factorized prior."""

    def __init__(self, samples: Tensor, latents: int = 64, width: int = 48) -> None:
        super().__init__()
        self.analysis = nn.Conv2d(3, latents, 8, stride=8, bias=False)
        self.synthesis = nn.ConvTranspose2d(latents, 3, 8, stride=8, bias=False)
        self.before = nn.Sequential(*_correction(width, nn.Conv2d(width, latents, 4, 2, 1)))
        self.after = nn.Sequential(*_correction(width, nn.Conv2d(width, 48, 3, 1, 1)), nn.PixelShuffle(4))
        # Principal components make a usable codec from the first step, which spares hours on a CPU.
        blocks = F.unfold(samples.cpu() - 0.5, 8, stride=8).transpose(1, 2).flatten(0, 1)
        _, spread, basis = torch.linalg.svd(blocks / len(blocks) ** 0.5, full_matrices=False)
        for layer in (self.analysis, self.synthesis):
            layer.weight.data = basis[:latents].reshape(latents, 3, 8, 8).clone()
        # Each latent's prior mixes three logistics. Logarithms are stored a tenth as large, to learn faster.
        self.gain = nn.Parameter(torch.full((latents, 1, 1), 0.15))
        scales = spread[:latents, None, None, None] * torch.tensor([0.1, 0.4, 1.2])
        self.scales = nn.Parameter(scales.clamp(min=1e-4).log() / 10)
        self.shares = nn.Parameter(torch.zeros(latents, 1, 1, 3))

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return the decoded image, and the bits a pixel."""
        latent = self.encode(image)
        rounded = latent + (latent.round() - latent).detach()
        coded = latent + torch.rand_like(latent) - 0.5 if torch.is_grad_enabled() else rounded
        return self.decode(rounded), -self.probability(coded).log2().sum() / image[:, 0].numel()

    def encode(self, image: Tensor) -> Tensor:
        return (self.analysis(image - 0.5) + self.before(image - 0.5)) * (10 * self.gain).exp()

    def decode(self, latent: Tensor) -> Tensor:
        decoded = self.synthesis(latent / (10 * self.gain).exp())
        return 0.5 + (decoded + self.after(decoded))

    def probability(self, latent: Tensor) -> Tensor:
        """Return the probability of the unit interval around each value."""
        distance, sharpness = latent.abs(), (-10 * (self.scales + self.gain[..., None])).exp()
        parts = zip(sharpness.unbind(-1), (10 * self.shares).softmax(-1).unbind(-1), strict=True)
        inner, outer = 0.5 - distance, -0.5 - distance
        return sum(share * ((k * inner).sigmoid() - (k * outer).sigmoid()) for k, share in parts) + 1e-9


@torch.no_grad()
def write_stream(codec: Codec, image: Tensor) -> bytes:
    symbols = codec.encode(image[None])[0].round().clamp(-_LARGEST_SYMBOL, _LARGEST_SYMBOL) + _LARGEST_SYMBOL
    encoder = constriction.stream.queue.RangeEncoder()
    for plane, model in zip(symbols.int().cpu(), _models(codec), strict=True):
        encoder.encode(plane.flatten().numpy(), model)
    return _HEADER.pack(*symbols.shape[-2:]) + encoder.get_compressed().tobytes()


@torch.no_grad()
def read_stream(codec: Codec, stream: bytes) -> Tensor:
    height, width = _HEADER.unpack_from(stream)
    decoder = constriction.stream.queue.RangeDecoder(np.frombuffer(stream, np.uint32, offset=_HEADER.size))
    symbols = np.stack([decoder.decode(model, height * width) for model in _models(codec)])
    latent = torch.from_numpy(symbols - _LARGEST_SYMBOL).view(1, -1, height, width)
    return codec.decode(latent.to(codec.gain))[0]


def _models(codec: Codec) -> list[object]:
    table = codec.probability(torch.arange(-_LARGEST_SYMBOL, _LARGEST_SYMBOL + 1).to(codec.gain))
    rows = table[:, 0].cpu().double().numpy()
    return [constriction.stream.model.Categorical(row, perfect=False) for row in rows]
