"""The metrics that papers must report beside ours, for `score`, `compare` and `correlate`."""

import warnings
from functools import cache
from importlib import import_module
from typing import Any, Literal

import torch
from torch import Tensor

from ..ops import checks
from ..ops.colour import as_rgb, studio_luma
from ..ops.pooling import root, spatial_mean, with_mean
from .base import Metric


class RMSE(Metric):
    """The root mean square error over all channels, on [0, 1]."""

    _command = "rmse"
    _is_exact_at_zero = True

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return root(spatial_mean((prediction - target).square(), mask).mean(-1))

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        errors = (prediction - target).square().mean(-3)
        return with_mean(errors, root(errors.mean((-2, -1))))

    def check_channels(self, image: Tensor) -> None:
        """Any number will do."""


class _OnChannelsOrLuma(Metric):
    option_names = ("color",)
    higher_is_better = True
    _is_exact_at_zero = True  # identical images get the best score, which is not 0

    def __init__(self, *, color: Literal["rgb", "y"] = "rgb", **options: Any) -> None:
        super().__init__(**options)
        self.color = checks.choice("color", color, ("rgb", "y"))

    def check_channels(self, image: Tensor) -> None:
        if self.color == "y":
            super().check_channels(image)

    def _compared(self, image: Tensor) -> Tensor:
        """A grey image is luma already."""
        return studio_luma(image) if self.color == "y" and image.shape[-3] == 3 else image


class PSNR(_OnChannelsOrLuma):
    """In dB, over all channels or with `color="y"` on unrounded luma. Identical images give infinity."""

    _command = "psnr"

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return -10 * spatial_mean(self.error_map(prediction, target).unsqueeze(-3), mask)[..., 0].log10()

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the squared error, since no map of errors averages to a PSNR."""
        return (self._compared(prediction) - self._compared(target)).square().mean(-3)


class Peer(Metric):
    """A metric from another package. It takes no mask, and makes no map."""

    _package: str
    _module: str
    _smallest_side: int
    _is_exact_at_zero = True

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        try:
            import_module(self._module)
        except ImportError:
            raise ValueError(f"{self._command} needs a package: pip install {self._package}") from None

    def check_channels(self, image: Tensor) -> None:
        super().check_channels(image)
        if min(image.shape[-2:]) < self._smallest_side:
            raise ValueError(f"{self._command} needs sides of at least {self._smallest_side} pixels")

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return self._compare(prediction, target.expand_as(prediction)).reshape(-1)

    def _compare(self, y: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError


class SSIM(Peer, _OnChannelsOrLuma):
    """Wang and others (2004): an 11×11 Gaussian window of σ = 1.5, with no padding and no downsampling."""

    _command, _package, _module, _smallest_side = "ssim", "pytorch-msssim", "pytorch_msssim", 11

    def _compare(self, y: Tensor, x: Tensor) -> Tensor:
        function = getattr(import_module(self._module), self._command.replace("-", "_"))
        # With several channels its convolutions are depthwise, and a GPU does not round those to TF32.
        y, x = (as_rgb(self._compared(image)) for image in (y, x))
        return function(y, x, data_range=1, size_average=False)


class MSSSIM(SSIM):
    """Wang, Simoncelli and Bovik (2003): the same window at five scales, with the published exponents."""

    _command, _smallest_side = "ms-ssim", 161


class LPIPS(Peer):
    """Zhang and others (2018), version 0.1. The package downloads the network at its first use."""

    option_names = ("net",)
    _command, _package, _module, _smallest_side = "lpips", "lpips", "lpips", 31

    def __init__(self, *, net: Literal["alex", "vgg", "squeeze"] = "alex", **options: Any) -> None:
        super().__init__(**options)
        self.net = checks.choice("net", net, ("alex", "vgg", "squeeze"))

    def _compare(self, y: Tensor, x: Tensor) -> Tensor:
        network = _network(self._module, "LPIPS", net=self.net, verbose=False)
        return network.to(x)(as_rgb(y), as_rgb(x), normalize=True)


class DISTS(Peer):
    """Ding and others (2020), on images at their own size. The package downloads VGG at its first use."""

    _command, _package, _module, _smallest_side = "dists", "dists-pytorch", "DISTS_pytorch", 16

    def _compare(self, y: Tensor, x: Tensor) -> Tensor:
        return _network(self._module, "DISTS").to(x)(as_rgb(y), as_rgb(x))


@cache
def _network(module: str, name: str, **options: Any) -> torch.nn.Module:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torchvision has deprecated the way in which both call it
            return getattr(import_module(module), name)(**options).requires_grad_(False)
    except OSError as error:
        raise ValueError(f"{name} could not load the weights of its network: {error}") from None
