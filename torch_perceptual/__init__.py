"""Perceptual losses for PyTorch. Each name loads on first use; type checkers read `__init__.pyi`."""

import lazy_loader

from ._compat import restore_old_paths as _restore_old_paths

__version__ = "0.4.0"

_restore_old_paths()

# Not read from that file, which zips and bundles lack.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submodules=["calibration", "functional", "invariances"],
    submod_attrs={
        "_agreement.report": ["correlate"],
        "_files.images": ["read_image"],
        "_fitting.from_images": ["fit"],
        "_fitting.from_ratings": ["tune"],
        "_fitting.redundancy": ["mutual_information"],
        "_kernels.choice": ["backend"],
        "_metrics.adaptive": ["AdaptiveDistortion"],
        "_metrics.aligned": ["Aligned", "align"],
        "_metrics.base": ["Metric"],
        "_metrics.delta_e": ["DeltaE"],
        "_metrics.display_nlpd": ["DisplayNLPD"],
        "_metrics.nlpd": ["NLPD"],
        "_metrics.registry": ["load"],
        "_metrics.scielab": ["SCIELAB"],
        "_metrics.texture_nlpd": ["TextureNLPD"],
        "_metrics.weber": ["WeberDistance", "WeberRatio"],
        "_metrics.weberized": ["Weberized"],
        "_scoring.run": ["score"],
    },
)
