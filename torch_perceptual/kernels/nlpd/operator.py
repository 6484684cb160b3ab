"""The terms of NLPD and TextureNLPD through a kernel: the operators of both backends, and their gradients."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...ops.constants import constant
from ...ops.modes import needs_gradient
from ...ops.settings import Form, Weights
from .. import fusion, probing
from ..choice import choose, use_reference
from ..fusion import Gradients
from . import layout
from .layout import ALL_SLOPES, FEW_SLOPES, Comparison, Measurement, Synthesis

# It returns the unweighted terms `(*, parts)`.
Reference = Callable[[Tensor, Tensor, Tensor | None, Weights, Form], Tensor]


class Inputs(NamedTuple):
    """The tensors that autograd sees, or else a flag or a gradient for each."""

    prediction: Any = None
    target: Any = None
    mask: Any = None
    sigmas: Any = None
    neighbors: Any = None
    chroma_weights: Any = None
    level_weights: Any = None
    term_weights: Any = None
    band_sigmas: Any = None


def _allocate(call: Comparison) -> tuple[Tensor, ...]:
    (count, channels, height, width), new = call.prediction.shape, call.prediction.new_empty
    planes, is_apart = 1 if call.color == "luma" else channels, call.keeps and not call.combines
    places = layout.places(call.terms, int(call.sigmas.shape[0]), int(planes), call.learns)
    results = Measurement(
        scores=new(count),
        parts=new(count, places.part_count),
        factors=new(count, places.factor_count),
        kept=new(count, planes, layout.samples(height, width, places.levels) if call.keeps else 0),
        pulls=new(count, layout.samples(height, width, places.depth) if is_apart else 0),
        folds=new(count, layout.fold_samples(height, width) if is_apart and places.grid_slot >= 0 else 0),
        slopes=new(count, places.levels * call.learns + places.depth),
    )
    return tuple(results)


_measure = fusion.operator("nlpd", "forward", f"({', '.join(['Tensor'] * 7)})", _allocate, Comparison)
_synthesize = fusion.operator(
    "nlpd", "backward", "Tensor", lambda call: call.prediction.new_empty(*call.prediction.shape), Synthesis
)


def weighted_sum(
    reference: Reference, y: Tensor, x: Tensor, mask: Any, weights: Weights, form: Form
) -> Tensor:
    """Return each image's score by the fastest means."""
    if backend := _backend(reference, y, x, mask, weights, form):
        return _by_kernel(reference, backend, form, True, y, x, mask, *weights)
    return _by_reference(reference, form, True, y, x, mask, *weights)


def unweighted(reference: Reference, y: Tensor, x: Tensor, mask: Any, weights: Weights, form: Form) -> Tensor:
    """Return `reference` of the other arguments by the fastest means."""
    if backend := _backend(reference, y, x, mask, weights, form):
        constant_weights = Weights(*weights[:4], weights.term_weights.detach(), weights.band_sigmas)
        return _by_kernel(reference, backend, form, False, y, x, mask, *constant_weights)
    return reference(y, x, mask, weights, form)


def _backend(
    reference: Reference, y: Tensor, x: Tensor, mask: Any, weights: Weights, form: Form
) -> str | None:
    if needs_gradient(mask):
        use_reference("kernels have no gradient for the mask")
    elif form.color == "channels" and form.terms != "nlpd":
        use_reference("the kernels of these terms take grey or RGB images")
    else:
        probe = _probe_nlpd if form.terms in ("nlpd", "nlpd color_rms") else _probe_texture
        return choose(probe, reference, y, x, mask, *weights)
    return None


def _by_reference(
    reference: Reference, form: Form, combines: bool, y: Tensor, x: Tensor, mask: Any, *tensors: Any
) -> Tensor:
    weights = Weights(*tensors)
    parts = reference(y, x, mask, weights, form)
    return (parts * weights.term_weights).sum(-1) if combines else parts


def _by_kernel(reference: Reference, backend: str, form: Form, combines: bool, *inputs: Any) -> Tensor:
    def forward(wanted: list[bool], *tensors: Any) -> Any:
        found = _measured(backend, form, combines, Inputs(*wanted), Inputs(*tensors))
        # A result that was also saved could not be changed in place.
        return (found.scores, *found[1:]) if combines else (found.parts, None, *found[2:])

    def backward(wanted: list[bool], upstream: Tensor, *saved: Any) -> Gradients:
        given, found = Inputs(*saved[: len(wanted)]), Measurement(upstream, *saved[len(wanted) :])
        return _gradients(backend, form, combines, Inputs(*wanted), given, found, upstream)

    return fusion.fused_on_batch(
        partial(_by_reference, reference, form, combines), forward, backward, *inputs
    )


def _slope_count(wanted: Inputs) -> int:
    if wanted.neighbors:
        return ALL_SLOPES
    return FEW_SLOPES if wanted.sigmas or wanted.chroma_weights or wanted.level_weights else 0


def _planes(form: Form, image: Tensor) -> str:
    """A grey image is its own luma."""
    return form.color if image.shape[-3] == 3 else "channels"


def _measured(backend: str, form: Form, combines: bool, wanted: Inputs, given: Inputs) -> Measurement:
    has_table = backend == "triton" and given.band_sigmas is not None
    table = constant(layout.BLOCK_TABLE, given.prediction) if has_table else None
    options = table, bool(wanted.prediction), combines, _slope_count(wanted)
    return Measurement(*_measure(backend, *given, _planes(form, given.prediction), *form[1:], *options))


def _gradients(
    backend: str,
    form: Form,
    combines: bool,
    wanted: Inputs,
    given: Inputs,
    found: Measurement,
    upstream: Tensor,
) -> Gradients:
    gradients = _of_weights(form, combines, wanted, given, found, upstream) if any(wanted[3:]) else {}
    if wanted.prediction:
        call = Synthesis(
            prediction=given.prediction,
            target=given.target,
            mask=given.mask,
            upstream=upstream if combines else upstream.new_ones(upstream.shape[0]),
            term_weights=given.term_weights if combines else upstream,
            factors=found.factors,
            kept=found.kept,
            pulls=found.pulls,
            folds=found.folds,
            color=_planes(form, given.prediction),
            terms=form.terms,
            hides_masked=form.hides_masked,
            combines=combines,
            levels=given.sigmas.shape[0],
            learns=_slope_count(wanted),
        )
        gradients["prediction"] = _synthesize(backend, *call)
    if wanted.target:  # it is the prediction's gradient with the two images in each other's place
        swapped, mirrored = (
            Inputs(given.target.expand_as(given.prediction), given.prediction, *given[2:]),
            _mirrored(form),
        )
        again = _measured(backend, mirrored, combines, Inputs(prediction=True), swapped)
        of_each: Any = _gradients(
            backend, mirrored, combines, Inputs(prediction=True), swapped, again, upstream
        )[0]
        gradients["target"] = of_each.sum_to_size(given.target.shape)
    return [
        gradients[name] if is_wanted else None for name, is_wanted in zip(Inputs._fields, wanted, strict=True)
    ]


def _mirrored(form: Form) -> Form:
    """Return the form that gives the same value for swapped images."""
    return form._replace(
        prediction_share=1 - form.prediction_share,
        contrast_weight=form.contrast_weight + form.halo_weight,
        halo_weight=-form.halo_weight,
    )


def _of_weights(
    form: Form, combines: bool, wanted: Inputs, given: Inputs, found: Measurement, upstream: Tensor
) -> dict[str, Tensor]:
    levels, learns = given.sigmas.shape[0], _slope_count(wanted)
    places, gradients = layout.places_of(form.terms, levels, 1, learns), {}
    of_parts = upstream[:, None] * given.term_weights if combines else upstream
    if wanted.term_weights:
        gradients["term_weights"] = (found.parts * upstream[:, None]).sum(0)
    if wanted.band_sigmas:
        of_bands = of_parts.narrow(1, max(places.texture_slot, 0), places.depth)
        total = (found.slopes[:, levels * learns :] * of_bands).sum(0)
        gradients["band_sigmas"] = total if places.depth else torch.zeros_like(given.band_sigmas)
    if learns:
        of_nlpd = of_parts[:, places.nlpd_slot, None] if places.nlpd_slot >= 0 else 0
        total = (found.slopes[:, : levels * learns] * of_nlpd).sum(0).view(levels, learns)
        gradients.update(level_weights=total[:, 0], chroma_weights=total[:, 1], sigmas=total[:, 2])
        if wanted.neighbors:
            gradients["neighbors"] = total[:, FEW_SLOPES:].reshape(-1, 5, 5)
    return gradients


def _check(reference: Reference, backend: str, device: torch.device, form: Form, *others: Any) -> None:
    """Probe one form. A common divisor is tried with a mask, with learned weights, and term by term."""
    (prediction, target, mask), is_full = probing.images(), not form.has_own_divisors
    neighbors = np.linspace(0, 0.3, 75) * (np.arange(75) % 4 == 0)
    weights = [0.02, 0.1, 0.2], neighbors.reshape(3, 5, 5), [0.5, 1, 2], [3, 2, 1], *others
    for combines in (True, False)[: 1 + is_full]:
        probing.check_distance(
            partial(_by_reference, reference, form, combines),
            partial(_by_kernel, reference, backend, form, combines),
            device,
            *((prediction, True), (target, False), (mask if is_full else None, False)),
            *((None if each is None else probing.numbers(each), is_full and combines) for each in weights),
        )


_COMMON = Form("ycbcr", False, 0.5, 2.0, 3.0, 0.6, hides_masked=True)
_OWN = Form("luma", True, 0.5, 0.0, 0.0, 1.0)


def _probe_nlpd(reference: Reference, backend: str, device: torch.device) -> None:
    _check(reference, backend, device, _COMMON, [0.7], None)
    _check(reference, backend, device, _OWN._replace(terms="nlpd color_rms"), [0.7, 3], None)


def _probe_texture(reference: Reference, backend: str, device: torch.device) -> None:
    terms, weights, sigmas = "nlpd mse grid texture texture", [0.7, 10, 3, 1, 0.5], [0.01, 0.02]
    _check(reference, backend, device, _OWN._replace(terms=terms, block_power=4), weights, sigmas)
    _check(
        reference,
        backend,
        device,
        _COMMON._replace(terms=f"{terms} color blocking"),
        [*weights, 50, 2],
        sigmas,
    )
