"""Put the tuned NLPD into CompressAI's training loop."""

import torch
from compressai.losses import RateDistortionLoss
from compressai.zoo import bmshj2018_factorized
from torch import Tensor

import torch_perceptual as tp


class PerceptualRateDistortion(RateDistortionLoss):
    """Use it as the `criterion`. `lmbda` still weighs MSE, of which a little should stay."""

    def __init__(self, weight: float) -> None:
        super().__init__(lmbda=10 * weight / 255**2)
        self.weight, self.perceptual = weight, tp.NLPD(preset="tuned_v1")

    def forward(self, output: dict, target: Tensor) -> dict[str, Tensor]:
        terms = super().forward(output, target)
        terms["loss"] = terms["loss"] + self.weight * self.perceptual(output["x_hat"], target)
        return terms


if __name__ == "__main__":
    from training import Trainer, photographs

    torch.manual_seed(0)
    crops = Trainer(photographs(None)[0], torch.device("cpu")).batch(4)
    codec, criterion = bmshj2018_factorized(quality=1), PerceptualRateDistortion(weight=4.0)
    optimizer = torch.optim.Adam(codec.parameters(), 1e-4)
    for step in range(21):
        terms = criterion(codec(crops), crops)
        optimizer.zero_grad()
        terms["loss"].backward()
        optimizer.step()
        if step % 10 == 0:
            print(step, {name: round(value.item(), 4) for name, value in terms.items()})
