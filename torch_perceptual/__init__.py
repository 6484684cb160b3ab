"""Perceptual losses for PyTorch. Names load on first use, so importing this package is free."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

__all__ = [
    "NLPD",
    "SCIELAB",
    "AdaptiveDistortion",
    "DeltaE",
    "Metric",
    "WeberDistance",
    "WeberRatio",
    "backend",
    "calibration",
    "correlate",
    "fit",
    "functional",
    "invariances",
    "load",
    "mutual_information",
    "read_image",
    "score",
    "tune",
]

_HOMES = {
    "NLPD": "_metrics.nlpd",
    "SCIELAB": "_metrics.scielab",
    "AdaptiveDistortion": "_metrics.adaptive",
    "DeltaE": "_metrics.delta_e",
    "Metric": "_metrics.base",
    "WeberDistance": "_metrics.weber",
    "WeberRatio": "_metrics.weber",
    "backend": "_kernels.choice",
    "load": "_metrics.registry",
    "read_image": "_files.images",
    "correlate": "_agreement.report",
    "fit": "_fitting.from_images",
    "mutual_information": "_fitting.redundancy",
    "score": "_scoring.run",
    "tune": "_fitting.from_ratings",
}

if TYPE_CHECKING:
    from . import calibration, functional, invariances
    from ._agreement.report import correlate
    from ._files.images import read_image
    from ._fitting.from_images import fit
    from ._fitting.from_ratings import tune
    from ._fitting.redundancy import mutual_information
    from ._kernels.choice import backend
    from ._metrics.adaptive import AdaptiveDistortion
    from ._metrics.base import Metric
    from ._metrics.delta_e import DeltaE
    from ._metrics.nlpd import NLPD
    from ._metrics.registry import load
    from ._metrics.scielab import SCIELAB
    from ._metrics.weber import WeberDistance, WeberRatio
    from ._scoring.run import score
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = import_module(f".{_HOMES.get(name, name)}", __name__)
        return getattr(module, name) if name in _HOMES else module

    def __dir__() -> list[str]:
        return __all__
