"""The metrics that papers must report, from other packages, for `score` and `correlate`."""

import warnings
from functools import cache
from importlib import import_module
from typing import Any, Literal

from torch import Tensor

from .._ops.colour import as_rgb, studio_luma
from .._ops.inputs import DataRange
from .._support import checks
from .base import Metric, Reduction


class TooSmallError(ValueError):
    """One pair cannot be scored, which need not stop the others."""


class Peer(Metric):
    """It takes no mask, and makes no map."""

    _package: str
    _smallest_side: int
    _is_exact_at_zero = True  # SSIM gives identical images 1

    def __init__(self, *, reduction: Reduction = "mean", data_range: DataRange = None) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        try:
            import_module(self._package)
        except ImportError:
            name = self._package.replace("_", "-")
            raise ValueError(f"{self._command} needs the package {name}: pip install {name}") from None

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        if min(target.shape[-2:]) < self._smallest_side:
            raise TooSmallError(f"{self._command} needs sides of at least {self._smallest_side} pixels")
        return self._compare(as_rgb(prediction), as_rgb(target.expand_as(prediction))).flatten()

    def _compare(self, y: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError


class SSIM(Peer):
    """Wang and others (2004): an 11×11 Gaussian window of σ = 1.5, with no padding and no downsampling."""

    option_names = ("color",)
    higher_is_better = True
    _command, _package, _smallest_side = "ssim", "pytorch_msssim", 11

    def __init__(self, *, color: Literal["rgb", "y"] = "rgb", **options: Any) -> None:
        super().__init__(**options)
        self.color = checks.choice("color", color, ("rgb", "y"))

    def _compare(self, y: Tensor, x: Tensor) -> Tensor:
        function = getattr(import_module(self._package), self._command.replace("-", "_"))
        pair = map(studio_luma, (y, x)) if self.color == "y" else (y, x)
        return function(*pair, data_range=1, size_average=False)


class MSSSIM(SSIM):
    """Wang, Simoncelli and Bovik (2003): the same window at five scales, with the published exponents."""

    _command, _smallest_side = "ms-ssim", 161


class LPIPS(Peer):
    """Zhang and others (2018), version 0.1. The package downloads the network at its first use."""

    option_names = ("net",)
    _command, _package, _smallest_side = "lpips", "lpips", 31

    def __init__(self, *, net: Literal["alex", "vgg", "squeeze"] = "alex", **options: Any) -> None:
        super().__init__(**options)
        self.net = checks.choice("net", net, ("alex", "vgg", "squeeze"))

    def _compare(self, y: Tensor, x: Tensor) -> Tensor:
        return _lpips_network(self.net).to(x)(y, x, normalize=True)


@cache
def _lpips_network(net: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torchvision has deprecated the way in which it is called
            return import_module("lpips").LPIPS(net=net, verbose=False).requires_grad_(False)
    except OSError as error:
        raise ValueError(f"lpips could not download the weights of its network {net}: {error}") from None
