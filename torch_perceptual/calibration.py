"""Measure and make distortions in just noticeable differences (JNDs).

A JND here is the mean over pixels of ΔE in CIELAB linearized at the target, as in section 3.2 of
Rajashekar, Wang and Simoncelli (2010). To set a tolerance of your own, raise `jnds` until
`target + scale_to_jnds(distortion, target, jnds)` just becomes intolerable.
"""

from torch import Tensor

from .losses.base import Metric
from .ops import checks
from .ops.colour import LabJacobian, as_rgb
from .ops.modes import is_readable, without_autocast
from .ops.pooling import root

__all__ = ["measure_jnds", "scale_to_jnds"]


def measure_jnds(distortion: Tensor, target: Tensor) -> Tensor:
    """Return the size of each distortion in JNDs, with shape `(*)`.

    Args:
        distortion: What is added to the target, `(*, C, H, W)`, where black to white is 1.
        target: Images `(*, C, H, W)`: floats on [0, 1], uint8 or uint16.

    Examples:
        >>> import torch
        >>> float(measure_jnds(torch.zeros(3, 8, 8), torch.full((3, 8, 8), 0.5)))
        0.0
    """
    if isinstance(distortion, Tensor) and not distortion.is_floating_point():
        raise TypeError(f"distortion must hold floats, since it has a sign; got {distortion.dtype}")
    plain = Metric()
    plain._looks_for_mistakes = False  # a distortion is no image
    distortion, target, _ = plain._prepare(distortion, target)
    with without_autocast(target.device):
        return root(LabJacobian(as_rgb(target))(as_rgb(distortion)).square().sum(-3)).mean((-2, -1))


def scale_to_jnds(distortion: Tensor, target: Tensor, jnds: float) -> Tensor:
    """Return the distortion, scaled for each image to a given size. Add it to the target for a stimulus.

    Args:
        distortion: What is added to the target, `(*, C, H, W)`, where black to white is 1.
        target: Images `(*, C, H, W)`: floats on [0, 1], uint8 or uint16.
        jnds: The size that the distortion is to have, in JNDs.

    Examples:
        >>> import torch
        >>> target = torch.full((3, 8, 8), 0.5)
        >>> noise = scale_to_jnds(torch.randn(3, 8, 8), target, 12)
        >>> round(float(measure_jnds(noise, target)), 3)
        12.0
    """
    jnds = checks.number("jnds", jnds, at_least=0)
    size = measure_jnds(distortion, target)
    if is_readable(size) and (size == 0).any():
        raise ValueError(f"a distortion that is zero everywhere cannot be scaled to {jnds:g} JNDs")
    return distortion * (jnds / size)[..., None, None, None]
