"""What the operator and the kernels must agree on."""

from typing import NamedTuple

from torch import Tensor

# Kernels make the default directions themselves. A code from 0 up is a place among those that are given.
INTENSITY, SHIFT = -1, -2


class Comparison(NamedTuple):
    """The arguments of the operator."""

    prediction: Tensor
    target: Tensor
    shares: Tensor | None  # of each pixel in the mean
    ridges: Tensor
    given: Tensor | None  # the directions that the kernel cannot make
    codes: list[int]  # one for each direction
    size: int
    scale: float
    keeps: bool  # whether to return the gradient to the prediction
