"""Another denoiser on other crops, so that a preset is not chosen for the habits of one network.

It trains on the first folder's photographs alone, so the other folders' are unlike any that it has seen.
"""

from dataclasses import replace

import torch
from denoiser_runs import denoised
from judges import judge
from study import Recipe, Study, loss_of
from torch import Tensor, nn

from denoise import anchored, ms_ssim_loss  # isort: skip  (`study` has put the examples on the path)

_NOISE = 0.1


class StridedDenoiser(nn.Module):
    """A learned 5×5 filter beside four convolutions."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        layers = [
            nn.Conv2d(3, 16, 3, padding=1),
            nn.Conv2d(16, width, 4, 2, 1),
            nn.Conv2d(width, width, 3, padding=1),
        ]
        hidden = [part for layer in layers for part in (layer, nn.ReLU())]
        self.deep = nn.Sequential(*hidden, nn.Conv2d(width, 12, 3, padding=1), nn.PixelShuffle(2))
        self.linear = nn.Conv2d(3, 3, 5, padding=2)

    def forward(self, noisy: Tensor) -> Tensor:
        return 0.5 + self.deep(noisy - 0.5) + self.linear(noisy - 0.5)


def scores(study: Study, recipe: Recipe) -> list[dict[str, float]]:
    """On the first folder's photographs, and on the others'. MS-SSIM has the three scales that fit a crop."""
    trainer = replace(study.trainer, images=study.first_folder[::2], crops=8, side=64)

    def train(recipe: Recipe, steps: int, learning_rate: float, seed: int) -> dict[str, Tensor]:
        loss = anchored(ms_ssim_loss, recipe[1]) if recipe[0] == "MS-SSIM" else loss_of(recipe)

        def objective(network: nn.Module, clean: Tensor) -> Tensor:
            return loss(network(clean + _NOISE * torch.randn_like(clean)), clean)

        return trainer.train(
            model, objective, study.steps(steps), "", learning_rate=learning_rate, seed=seed
        ).state_dict()

    def measure() -> list[dict[str, float]]:
        model.load_state_dict(train(recipe, 700, 2e-3, 1))
        outputs, familiar = denoised(model, study.tests, _NOISE), len(study.first_folder[1::4])
        parts = slice(familiar), slice(familiar, None)
        return [judge(outputs[part], study.tests[part]) for part in parts if outputs[part]]

    torch.manual_seed(0)
    model = StridedDenoiser().to(trainer.device)
    model.load_state_dict(study.kept(["second start"], lambda: train("MSE", 1500, 3e-3, 0)))
    return study.kept(["second scores", recipe], measure)
