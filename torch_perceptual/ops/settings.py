"""What the equations take beside the images. Their kernels take the same."""

from typing import Any, NamedTuple

from torch import Tensor

from .filters import Rows

FLAT_ENERGY = 1e-6  # keeps the adaptive metric's system solvable where a direction vanishes
EVERY_NEIGHBOR, NEAREST_NEIGHBORS = 2**25 - 1, 0b00000_01110_01110_01110_00000


class Weights(NamedTuple):
    """The numbers that can be learned."""

    sigmas: Tensor  # (levels,)
    neighbors: Tensor  # (levels, 5, 5)
    chroma_weights: Tensor  # (levels,)
    level_weights: Tensor  # (levels,)
    term_weights: Tensor  # one for each part of each term
    band_sigmas: Any = None  # (bands,), for the texture term


class Form(NamedTuple):
    """The options that are never learned."""

    color: str  # the planes: "luma", "ycbcr" or "channels"
    has_own_divisors: bool
    prediction_share: float  # of the prediction's amplitude in a common divisor
    contrast_weight: float
    halo_weight: float  # is added to the contrast weight where the prediction has more local contrast
    level_exponent: float
    neighbors_in_use: int = EVERY_NEIGHBOR  # a bit for each place in the 5×5 whose weight may be above 0
    block_power: int = 2
    terms: str = "nlpd"  # the kernels' name for each entry of `term_weights`, with spaces between them
    hides_masked: bool = False  # whether `hide_masked` has yet to be applied to the images


def neighbors_in_use(levels: tuple[Rows, ...]) -> int:
    return sum(1 << tap for tap in range(25) if any(weights[tap // 5][tap % 5] for weights in levels))
