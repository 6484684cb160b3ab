"""The equations of TextureNLPD: one analysis of both images, named terms, and their weighted sum."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._kernels.layout import Form, Weights
from .._ops import colour
from .._ops.blocks import at_samples, magnitudes, repeating_part
from .._ops.phases import phase_deviations, step_errors
from .._ops.pooling import root, spatial_mean, with_mean, zero_if_identical
from .._ops.pyramid import enlarge
from . import nlpd
from .nlpd import Analysis, analyse


class Term(NamedTuple):
    """A local error `(*, 1, h, w)` at a level of the pyramid. The term is a root of its mean."""

    errors: Tensor
    level: int = 0
    degree: int = 2

    def pooled(self, analysis: Analysis) -> Tensor:
        mean = spatial_mean(self.errors, analysis.masks[self.level])[..., 0]
        return mean if self.degree == 1 else root(mean, self.degree)


def mse_term(analysis: Analysis) -> Term:
    return Term((analysis.prediction - analysis.target).square().mean(-3, keepdim=True), degree=1)


def grid_term(y: Tensor, x: Tensor) -> Term:
    """Return the part of the finest luma band's error that repeats."""
    return Term(repeating_part(y - x).square())


def texture_term(y: Tensor, x: Tensor, level: int, sigma: Tensor, power: int) -> Term:
    """Return the RMS of `d` in each block of a luma band, to the `power`, spread over the block's samples."""
    a_y, a_x = magnitudes(y), magnitudes(x)
    half_m = (a_y + a_x) / 4
    d = (a_y - a_x) / (half_m + (sigma + half_m.mean(-1, keepdim=True)))
    return Term(at_samples(d.square().mean(-1) ** (power // 2), *x.shape[-2:]), level, power)


def color_term(analysis: Analysis) -> Term:
    """Return the squared error of Cb and Cr. No divisor hides it, so false colour cannot mask itself."""
    error = analysis.prediction - analysis.target
    chroma = colour.mix(colour.YCBCR[1:], error) if error.shape[-3] == 3 else 0 * error
    return Term(chroma.square().mean(-3, keepdim=True), degree=1)


def blocking_term(analysis: Analysis) -> Term:
    """Return how much the steps between neighbouring pixels depend on their position, across and down."""
    y, x = (colour.luma(image) if image.shape[-3] == 3 else image for image in analysis[:2])
    mask, halves = analysis.masks[0], []
    for turn in (lambda plane: plane, lambda plane: plane.mT):
        errors, weights = step_errors(turn(y), turn(x)), None if mask is None else turn(mask)[..., :-1]
        deviations = F.pad(phase_deviations(errors, weights), (0, 1))  # the last pixel starts no step
        halves.append(turn(deviations) / 2)
    return Term(halves[0] + halves[1])


def second_stage(analysis: Analysis, weights: Weights, form: Form) -> list[Term]:
    """Return the terms that follow NLPD, in the order of their weights."""
    sigmas = weights.band_sigmas.unbind()
    y, x = (
        [band[..., :1, :, :].contiguous() for band in bands[: len(sigmas)]]
        for bands in (analysis.y, analysis.x)
    )
    textures = [texture_term(y[k], x[k], k, sigma, form.block_power) for k, sigma in enumerate(sigmas)]
    of_pixels = [color_term(analysis), blocking_term(analysis)] if form.has_pixel_terms else []
    return [mse_term(analysis), grid_term(y[0], x[0]), *textures, *of_pixels]


def means_and_terms(
    prediction: Tensor, target: Tensor, mask: Tensor | None, weights: Weights, form: Form
) -> tuple[Tensor, list[Tensor]]:
    """Analyse both images once. Return NLPD's mean squares, and the value of each further term."""
    analysis = analyse(prediction, target, mask, weights.sigmas.shape[0], form.color)
    means = nlpd.mean_squares(nlpd.squared_errors(analysis, weights, form), analysis.masks)
    return means, [term.pooled(analysis) for term in second_stage(analysis, weights, form)]


def texture_terms(
    prediction: Tensor, target: Tensor, mask: Tensor | None, weights: Weights, form: Form
) -> Tensor:
    """Return each image's unweighted terms, as `(*, terms)`. The kernels must equal this function."""
    means, terms = means_and_terms(prediction, target, mask, weights, form)
    return zero_if_identical(torch.stack([nlpd.pooled(means, weights, form), *terms], -1), prediction, target)


def texture_score(
    prediction: Tensor, target: Tensor, mask: Tensor | None, weights: Weights, form: Form
) -> Tensor:
    return (texture_terms(prediction, target, mask, weights, form) * weights.term_weights).sum(-1)


def texture_map(prediction: Tensor, target: Tensor, weights: Weights, form: Form) -> Tensor:
    """Return the weighted sum of the terms' local errors, each rescaled so that its mean is the term."""
    analysis = analyse(prediction, target, None, weights.sigmas.shape[0], form.color)
    maps = [
        with_mean(enlarge(term.errors[..., 0, :, :], term.level, *target.shape[-2:]), term.pooled(analysis))
        for term in second_stage(analysis, weights, form)
    ]
    total = (torch.stack([nlpd.nlpd_map(analysis, weights, form), *maps], -1) * weights.term_weights).sum(-1)
    return zero_if_identical(total, prediction, target)
