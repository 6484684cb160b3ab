"""The published numbers of NLPD, and the presets. A named preset never changes."""

from typing import Any

from ..ops.filters import Rows

# Five bands and the residual: sigma, then the weights above, below, left, right and two to the left.
_PUBLISHED = (
    (0.0248, 0.1015, 0.1011, 0.1460, 0.1493, 0.0072),
    (0.0185, 0.0837, 0.0757, 0.1846, 0.1986, 0.0),
    (0.0179, 0.0467, 0.0477, 0.2243, 0.2138, 0.0),
    (0.0191, 0.0, 0.0, 0.2616, 0.2503, 0.0),
    (0.0220, 0.0, 0.0, 0.2552, 0.2598, 0.0),
    (0.2782, 0.0, 0.0, 0.0717, 0.2215, 0.0),
)
COLOR_WEIGHT = 4.0
_DEFAULTS = {
    "color": "luma+color",
    "divisor": "own",
    "level_exponent": 1.0,
    "chroma_weight": 0.25,
    "contrast_weight": 0.0,
    "color_weight": COLOR_WEIGHT,
}
_EMPTY = (0.0,) * 5


def box(weight: float) -> Rows:
    return (_EMPTY, *((0.0, weight, weight, weight, 0.0),) * 3, _EMPTY)


SHIPPED: dict[str, dict[str, Any]] = {
    "tuned_v1": {
        "color": "ycbcr",
        "divisor": "shared",
        "sigmas": (0.012, 0.012, 0.012, 0.012, 0.012, 0.3),
        "neighbor_weights": (box(1 / 9),) * 5 + (box(0.0),),
        "level_weights": (0.08, 0.33, 0.28, 0.234, 0.36, 0.2),
        "chroma_weight": (0.05, 0.1, 0.2, 0.35, 0.6, 1.0),
    },
    "denoise_v1": {
        "color": "ycbcr",
        "divisor": "shared",
        "sigmas": (0.025, 0.0125, 0.00625, 0.0125, 0.0125, 0.075),
        "neighbor_weights": (box(1 / 36),) * 5 + (box(0.0),),
        "level_weights": (0.08, 0.33, 0.28, 0.13, 0.2, 0.1),
        "chroma_weight": (0.1, 0.2, 0.2, 0.175, 0.3, 0.5),
        "contrast_weight": 4.8,
    },
}

TEXTURE: dict[str, dict[str, Any]] = {
    "sharp_v1": {
        "sigmas": (0.025, 0.016, 0.0045, 0.009, 0.009, 0.075),
        "neighbor_weights": tuple(map(box, (1 / 12, 1 / 36, 1 / 45, 1 / 45, 1 / 45, 0.0))),
        "level_weights": (0.18, 0.48, 0.3, 0.2, 0.2, 0.1),
        "chroma_weight": (0.4, 0.5, 0.45, 0.6, 0.8, 1.0),
        "contrast_weight": 16.0,
        "texture_weight": 1.0,
        "mse_weight": 18.0,
        "color_weight": 0.0,
        "blocking_weight": 0.0,
        "halo_weight": 0.0,
        "grid_weight": 4.0,
        "band_weights": (1.2, 0.3),
        "band_sigmas": 0.012,
        "block_power": 2,
        "level_exponent": 1.0,
    },
    "score_v1": {
        **SHIPPED["tuned_v1"],
        "level_weights": (0.18, 1.6, 1.3, 0.61, 1.6, 0.77),
        "chroma_weight": (0.049, 0.094, 0.2, 0.38, 2.1, 1.1),
        "contrast_weight": 0.0,
        "texture_weight": 1.0,
        "mse_weight": 0.9,
        "color_weight": 0.0,
        "blocking_weight": 0.0,
        "halo_weight": 0.0,
        "grid_weight": 0.32,
        "band_weights": (0.21, 0.47, 0.12),
        "band_sigmas": 0.005,
        "block_power": 4,
        "level_exponent": 2.0,
    },
}
TEXTURE["sharp_v2"] = TEXTURE["sharp_v1"] | {
    "color_weight": 280.0,
    "blocking_weight": 0.8,
    "halo_weight": 60.0,
    "grid_weight": 6.0,
    "band_weights": (1.6, 0.4),
}
# From `benchmarks/agreement/score_v2.py`, rounded to two digits.
TEXTURE["score_v2"] = TEXTURE["score_v1"] | {
    "level_weights": (0.16, 1.8, 1.4, 0.55, 1.3, 0.73),
    "chroma_weight": (0.049, 0.096, 0.21, 0.39, 2.9, 1.1),
    "mse_weight": 5.0,
    "color_weight": 70.0,
    "grid_weight": 0.33,
    "band_weights": (0.19, 0.52, 0.13),
}
FOR_TRAINING, FOR_SCORING = "sharp_v2", "score_v2"


def options(preset: str | None, levels: int) -> dict[str, Any]:
    chosen = {**_DEFAULTS, **({} if preset is None else SHIPPED[preset])}
    return {
        name: _at_depth(value, levels) if isinstance(value, tuple) else value
        for name, value in chosen.items()
    }


def published(levels: int) -> tuple[tuple[float, ...], tuple[Rows, ...]]:
    rows = _at_depth(_PUBLISHED, levels)
    neighbors = tuple(
        (
            _EMPTY,
            (0.0, 0.0, above, 0.0, 0.0),
            (far, left, 0.0, right, 0.0),
            (0.0, 0.0, below, 0.0, 0.0),
            _EMPTY,
        )
        for _, above, below, left, right, far in rows
    )
    return tuple(row[0] for row in rows), neighbors


def _at_depth(rows: tuple[Any, ...], levels: int) -> tuple[Any, ...]:
    """Fewer levels use the first bands and the residual; more repeat the last band."""
    return (*(rows[min(level, len(rows) - 2)] for level in range(levels - 1)), rows[-1])
