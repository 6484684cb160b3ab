"""A denoiser and a codec that are small enough to train in a minute on a CPU."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from training import Loss


class Denoiser(nn.Module):
    """A 3×3 blur, corrected by four convolutions at half resolution."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        layers: list[nn.Module] = [nn.PixelUnshuffle(2)]
        for inputs in (12, width, width):
            layers += [nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Conv2d(width, 12, 3, padding=1), nn.PixelShuffle(2))

    def forward(self, noisy: Tensor) -> Tensor:
        blurred = F.avg_pool2d(noisy, 3, stride=1, padding=1, count_include_pad=False)
        # Amplified detail lets the network learn within a few hundred steps.
        return blurred + self.layers(8 * (noisy - blurred) + noisy - 0.5) / 8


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
        latent = self.encode(image)
        rounded = latent + (latent.round() - latent).detach()
        coded = latent + torch.rand_like(latent) - 0.5 if torch.is_grad_enabled() else rounded
        return self.decode(rounded), -self.probability(coded).log2().sum() / image[:, 0].numel()

    def encode(self, image: Tensor) -> Tensor:
        return (self.analysis(image - 0.5) + self.before(image - 0.5)).float() * (10 * self.gain).exp()

    def decode(self, latent: Tensor) -> Tensor:
        decoded = self.synthesis(latent / (10 * self.gain).exp())
        return 0.5 + (decoded + self.after(decoded)).float()

    def probability(self, latent: Tensor) -> Tensor:
        """Of the unit interval around each value."""
        distance, sharpness = latent.abs(), (-10 * (self.scales + self.gain[..., None])).exp()
        parts = zip(sharpness.unbind(-1), (10 * self.shares).softmax(-1).unbind(-1), strict=True)
        inner, outer = 0.5 - distance, -0.5 - distance
        return sum(share * ((k * inner).sigmoid() - (k * outer).sigmoid()) for k, share in parts) + 1e-9


def matching_weight(loss: Loss, mse_weight: Tensor, codec: nn.Module, images: Tensor) -> Tensor:
    """A first λ: the one at which shrinking the codec's errors pays as much as it does under MSE."""
    with torch.no_grad():
        decoded = codec(images)[0]
        smaller = decoded.lerp(images, 0.1)
        gain, mse_gain = (f(decoded, images) - f(smaller, images) for f in (loss, F.mse_loss))
    return mse_weight * mse_gain / gain
