"""The README's picture: the first run, with L1 + LPIPS beside it."""

import torch.nn.functional as F

import torch_perceptual as tp
from examples import first_run

from .losses import RIVAL, loss_of

if __name__ == "__main__":
    first_run.main(
        {"MSE": F.mse_loss, "L1 + LPIPS": loss_of(RIVAL), "TextureNLPD": tp.TextureNLPD(preset="sharp_v2")}
    )
