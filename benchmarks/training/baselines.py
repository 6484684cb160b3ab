"""Other people's losses, imported from their own packages and checkouts.

Watson-DFT, Wasserstein distortion and MILO are not on PyPI. The manual's page on the benchmarks says which
folders of their repositories belong on `PYTHONPATH`.
"""

import contextlib
import typing
from collections.abc import Callable
from functools import cache
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

Loss = Callable[[Tensor, Tensor], Tensor]


@cache
def lpips_network(backbone: str) -> torch.nn.Module:
    import lpips

    return lpips.LPIPS(net=backbone, verbose=False).requires_grad_(False)


def lpips_loss(backbone: str) -> Loss:
    return lambda y, x: lpips_network(backbone).to(x.device)(y, x, normalize=True).mean()


def ms_ssim(prediction: Tensor, target: Tensor) -> Tensor:
    """This is CompressAI's choice of library, with the largest window whose five scales fit into the crop."""
    from pytorch_msssim import ms_ssim

    window = min(((min(target.shape[-2:]) - 1) // 16) | 1, 11)
    return 1 - ms_ssim(prediction, target, data_range=1, win_size=window)


def fft_l1(prediction: Tensor, target: Tensor) -> Tensor:
    """As in restoration papers, it compares the real and imaginary parts of the unscaled transform."""
    return torch.view_as_real(torch.fft.rfft2(prediction - target)).abs().mean()


def focal_frequency() -> Loss:
    from focal_frequency_loss import FocalFrequencyLoss

    return FocalFrequencyLoss()


def watson_dft() -> Loss:
    """Return the loss of Czolbe and others (2020) for each pixel, with their weights and random shifts."""
    import color_wrapper
    import shift_wrapper
    import watson_fft

    parts = watson_fft.WatsonDistanceFft, (), {"reduction": "sum"}
    network = shift_wrapper.ShiftWrapper(color_wrapper.ColorWrapper, parts, {})
    weights = Path(watson_fft.__file__).with_name("weights") / "rgb_watson_fft_trial0.pth"
    network.loss.load_state_dict(torch.load(weights, map_location="cpu"))

    def removed_rfft(blocks: Tensor, signal_ndim: int) -> Tensor:
        return torch.view_as_real(torch.fft.rfft2(blocks))

    def loss(y: Tensor, x: Tensor) -> Tensor:
        with mock.patch.object(torch, "rfft", removed_rfft, create=True):
            return network.to(x.device)(y, x) / x[:, 0].numel()

    return loss


def wasserstein() -> Loss:
    """Return the loss of Ballé and others (2025), with a constant pooling width of 8 pixels."""
    with mock.patch.object(
        typing, "override", lambda method: method, create=True
    ):  # it came with Python 3.12
        from wasserstein_distortion import VGG16WassersteinDistortion

    network = VGG16WassersteinDistortion().requires_grad_(False).to(memory_format=torch.channels_last)
    return lambda y, x: network.to(x.device)(y, x, torch.full_like(x[:, :1], 3.0))


def milo() -> Loss:
    """Return the loss of Çoğalan and others (2025). It asks for a GPU, and reads the current folder."""
    import MILO_runner

    folder = Path(MILO_runner.__file__).parent
    with mock.patch.object(torch.nn.Module, "cuda", lambda self: self), contextlib.chdir(folder):
        network = MILO_runner.MILO().requires_grad_(False)
    return lambda y, x: network.to(x.device)(y, x)


def frequency_distribution() -> Loss:
    """Return FDL of Ni and others (2024), made affordable with VGG-16 for VGG-19 and a stride of 3."""
    from torchvision import models

    network = models.vgg16(weights="DEFAULT")
    layers = list(network.features)
    for place in (30, 23, 16):  # where VGG-19 has one more convolution
        layers[place:place] = torch.nn.Identity(), torch.nn.Identity()
    network.features = torch.nn.Sequential(*layers)
    # Importing the package moves a tensor to a GPU.
    with (
        mock.patch.object(Tensor, "cuda", lambda self: self),
        mock.patch.object(models, "vgg19", lambda **_: network),
    ):
        from FDL_pytorch import FDL_loss

        return FDL_loss(stride=3).to(memory_format=torch.channels_last)
