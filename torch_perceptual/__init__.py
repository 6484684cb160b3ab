"""Perceptual losses for PyTorch. Each name loads on first use; type checkers read `__init__.pyi`."""

import lazy_loader

from . import storage as _storage

__version__ = "0.5.0"

_storage.map_earlier_modules()

# Not read from that file, which zips and bundles lack.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submodules=["calibration", "functional", "invariances"],
    submod_attrs={
        "evaluation.agreement": ["correlate"],
        "files.images": ["read_image"],
        "evaluation.fitting": ["fit"],
        "evaluation.tuning": ["tune"],
        "evaluation.redundancy": ["mutual_information"],
        "kernels.choice": ["backend"],
        "losses.adaptive": ["AdaptiveDistortion"],
        "losses.aligned": ["Aligned", "align"],
        "losses.base": ["Metric"],
        "losses.delta_e": ["DeltaE"],
        "losses.display_nlpd": ["DisplayNLPD"],
        "losses.nlpd": ["NLPD"],
        "losses.loading": ["load"],
        "losses.scielab": ["SCIELAB"],
        "losses.terms": ["LocalError", "Term"],
        "losses.texture_nlpd": ["TextureNLPD"],
        "losses.weber": ["WeberDistance", "WeberRatio"],
        "losses.weberized": ["Weberized"],
        "evaluation.scoring": ["ScoringError", "score"],
        "evaluation.comparing": ["compare"],
    },
)
