"""The spatial filter of S-CIELAB (Zhang and Wandell 1997)."""

import math

import numpy as np
from torch import Tensor

from .colour import WHITE, mix
from .filters import Rows, convolve, mirror

_OPPONENT = (
    (0.2787336, 0.7218031, -0.1065520),
    (-0.4487736, 0.2898056, 0.0771569),
    (0.0859513, -0.5899859, 0.5011089),
)
_GAUSSIANS = (  # opponent plane, half-width in degrees, weight
    (0, 0.05, 1.00327),
    (0, 0.225, 0.114416),
    (0, 7.0, -0.117686),
    (1, 0.0685, 0.616725),
    (1, 0.826, 0.383275),
    (2, 0.0920, 0.567885),
    (2, 0.6451, 0.432115),
)
_FINE_SAMPLES_PER_DEGREE = 224


def _mixing_matrices() -> tuple[Rows, Rows]:
    """Return the matrices from relative XYZ to one plane for each Gaussian, and from their blurs back."""
    forward = [[value * white for value, white in zip(row, WHITE, strict=True)] for row in _OPPONENT]
    inverse = np.linalg.inv(forward).tolist()
    return (
        tuple(tuple(forward[plane]) for plane, _, _ in _GAUSSIANS),
        tuple(tuple(row[plane] * weight for plane, _, weight in _GAUSSIANS) for row in inverse),
    )


_SPLIT, _MERGE = _mixing_matrices()


def opponent_blur(xyz: Tensor, taps: Tensor) -> Tensor:
    """Blur relative XYZ as the eye does, colour more than lightness, with the `gaussian_taps`."""
    planes = mix(_SPLIT, mirror(xyz, taps.shape[1] // 2))
    return mix(_MERGE, convolve(convolve(planes, taps[:, :, None]), taps[:, None, :]))


def gaussian_taps(samples_per_degree: float) -> Rows:
    """Return the taps of each Gaussian, built on a grid fine enough for the narrowest and then thinned."""
    step = math.ceil(_FINE_SAMPLES_PER_DEGREE / samples_per_degree)
    fine = step * samples_per_degree
    reach = math.ceil(fine / 2) - 1
    rows = []
    for _, width, _ in _GAUSSIANS:
        bell = [2 ** (-4 * (n / (width * fine - 1)) ** 2) for n in range(-reach, reach + 1)]
        total, padded = sum(bell), [0.0] * step + bell + [0.0] * step
        triangle = [1 - abs(m) / step for m in range(-step, step + 1)]
        kept = range(reach % step, len(bell), step)
        rows.append(tuple(sum(t * padded[n + m] for m, t in enumerate(triangle)) / total for n in kept))
    return tuple(rows)
