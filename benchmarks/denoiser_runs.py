"""Train the small denoiser on one loss at one level of noise, and judge it."""

import torch
from judges import judge
from study import Recipe, Study, loss_of
from torch import Tensor

from networks import Denoiser  # isort: skip  (`study` has put the examples on the path)

NOISES = (0.05, 0.1)
BEST_SHARES = {0.05: 10, 0.1: 30}  # of MSE beside MS-SSIM, as `search.py` found them
_START_STEPS = 1200


def trained(study: Study, recipe: Recipe, noise: float, seed: int) -> Denoiser:
    """From the seed's one start, for as many steps and on the same crops as with any other loss."""

    def train(recipe: Recipe, steps: int, learning_rate: float, seed: int) -> dict[str, Tensor]:
        loss = loss_of(recipe)

        def objective(network: torch.nn.Module, clean: Tensor) -> Tensor:
            return loss(network(clean + noise * torch.randn_like(clean)), clean)

        steps = study.steps(steps)
        return study.trainer.train(
            model, objective, steps, "", learning_rate=learning_rate, seed=seed
        ).state_dict()

    torch.manual_seed(seed)
    model, steps = Denoiser().to(study.trainer.device), 300 if study.is_quick else 600
    model.load_state_dict(
        study.kept(["denoiser start", noise, seed], lambda: train("MSE", _START_STEPS, 3e-3, 2 * seed))
    )
    name = ["denoiser", recipe, noise, seed, steps]
    model.load_state_dict(study.kept(name, lambda: train(recipe, steps, 1e-3, 2 * seed + 1)))
    return model


@torch.no_grad()
def denoised(model: torch.nn.Module, images: list[Tensor], noise: float) -> list[Tensor]:
    torch.manual_seed(0)
    return [model((image + noise * torch.randn_like(image))[None])[0] for image in images]


def scores(study: Study, recipe: Recipe, noise: float, seed: int) -> dict[str, float]:
    def measure() -> dict[str, float]:
        return judge(denoised(trained(study, recipe, noise, seed), study.tests, noise), study.tests)

    return study.kept(["denoiser scores", recipe, noise, seed, study.is_final, study.is_quick], measure)
