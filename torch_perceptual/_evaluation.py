"""Pickles of release 0.1 look for `Tuning` in `_evaluation.tuning`."""

import sys

from ._fitting import from_ratings

sys.modules[f"{__name__}.tuning"] = from_ratings
