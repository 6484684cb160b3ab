"""What a metric's operators and its kernels must agree on."""

from functools import lru_cache
from typing import NamedTuple

import torch

from .._ops.filters import Rows

FLAT_ENERGY = 1e-6  # keeps the adaptive metric's system solvable where a direction vanishes
# Kernels make that metric's default directions themselves. A code from 0 up is a place among those given.
INTENSITY, SHIFT = -1, -2

EVERY_NEIGHBOR = 2**25 - 1
# A level's slopes are those of the score to its weight, its chroma weight, its sigma and its 25 neighbours.
POOLING_SLOPES, FEW_SLOPES, ALL_SLOPES = 2, 3, 28
MOST_GPU_LEVELS = 32
TINY = torch.finfo(torch.float32).tiny  # only ever divides a 0


class Form(NamedTuple):
    """The options of NLPD that are never learned."""

    color: str
    shared: bool
    contrast: float
    exponent: float
    neighbors: int = EVERY_NEIGHBOR  # a bit for each place in the 5×5 whose weight may be above 0


@lru_cache(maxsize=64)
def _neighbors_in_use(levels: tuple[Rows, ...]) -> int:
    return sum(1 << tap for tap in range(25) if any(weights[tap // 5][tap % 5] for weights in levels))


def neighbors_in_use(levels: tuple[Rows, ...]) -> int:
    # The compiler can trace neither a cache nor, with dynamic shapes, a test of our numbers.
    return EVERY_NEIGHBOR if torch.compiler.is_compiling() else _neighbors_in_use(levels)


def level_sizes(height: int, width: int, levels: int) -> list[tuple[int, int]]:
    return [((height - 1) // 2**level + 1, (width - 1) // 2**level + 1) for level in range(levels)]


def samples(height: int, width: int, levels: int) -> int:
    """Of a plane's pyramid, whose levels lie one after another."""
    return sum([rows * columns for rows, columns in level_sizes(height, width, levels)])
