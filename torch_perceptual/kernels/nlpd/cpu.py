"""The steps of NLPD and TextureNLPD on a CPU. They must equal `fused_terms` in `losses/terms.py`.

The forward pass keeps the gradient of the totals to the prediction's bands. The backward pass scales it,
takes it through the pyramid's adjoint, and adds the gradients of the terms that read pixels.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...ops.blocks import TILE
from ...ops.colour import LUMA, YCBCR, YCBCR_OFFSETS
from ..numba_tools import threads
from ..numba_tools.spans import NO_FLOATS, empty, floats
from . import cpu_levels, cpu_pixels, cpu_pooling, cpu_pyramid, cpu_texture, layout
from .cpu_pyramid import Pair
from .layout import Comparison, Measurement, Places, Synthesis

f32 = np.float32
_TASK_PIXELS, _CACHED_SAMPLES, _PART_ROWS = 2**15, 2**18, 8 * TILE
# To wake a thread takes about as long as the backward pass of so many samples, or the forward pass of half.
_WAKING = 2**15
# For each plane, the weights of R, G and B and an offset.
_MIXES = {
    "luma": np.array([*LUMA, 0], f32),
    "ycbcr": np.column_stack([YCBCR, YCBCR_OFFSETS]).astype(f32).ravel(),
    "channels": NO_FLOATS,
}

Run = Callable[..., None]
Task = tuple[Any, ...]


class Plan(NamedTuple):
    """How the work on one shape of input is shared out. Each part has totals of its own, so that the order
    of the threads cannot change a bit."""

    phases: list[list[Task]]  # of the pyramid: ranges of images and of levels, and a part of so many
    row_tasks: list[Task]  # of the other terms: a range of images, a part and its rows
    parts: int
    starts: list[int]  # of the levels, and then the length of a pyramid
    ones: Any  # a row of weights, where there is no mask


@lru_cache(maxsize=64)
def plan(count: int, planes: int, height: int, width: int, levels: int) -> Plan:
    """Large levels are cut into parts, and all the smaller ones of an image go to one thread."""
    phases, sizes = list[list[Task]](), layout.level_sizes(height, width, levels)
    for level, (rows, columns) in enumerate(sizes):
        parts = -(-rows // max(64, 2 * _TASK_PIXELS // columns))
        if parts == 1 or rows * columns <= 4 * _TASK_PIXELS:
            groups = threads.groups(count, planes * rows * columns, _TASK_PIXELS)
            phases.append([(images, (level, levels), (0, 1)) for images in groups])
            break
        phases.append(
            [((n, n + 1), (level, level + 1), (k, parts)) for n in range(count) for k in range(parts)]
        )
    tops, groups = range(0, height, _PART_ROWS), threads.groups(count, height * width, _TASK_PIXELS // 2)
    row_tasks = [
        (images, part, (top, top + _PART_ROWS)) for images in groups for part, top in enumerate(tops)
    ]
    parts = max(len(tops), *(tasks[0][2][1] for tasks in phases))
    starts = [layout.samples(height, width, level) for level in range(levels + 1)]
    return Plan(phases, row_tasks, parts, starts, np.ones(width, f32))


def _pair(call: Any, places: Places, work: Plan, weights: Any) -> Pair:
    count, channels, height, width = call.prediction.shape
    masks = 0 if call.mask is None else call.mask.shape[0]
    return Pair(
        prediction=floats(call.prediction),
        target=floats(call.target),
        weights=weights if masks else work.ones,
        mixes=_MIXES[call.color],
        count=count,
        targets=call.target.shape[0],
        masks=masks,
        weights_a_mask=len(weights) // masks if masks else 0,
        channels=channels,
        planes=places.planes,
        height=height,
        width=width,
        levels=places.levels,
        samples=work.starts[-1],
        strip=64 if width <= 512 else 32,
        hides=call.hides_masked and masks > 0,
    )


def forward(outputs: tuple[Tensor, ...], call: Comparison) -> None:
    _share_out(_forward, Measurement(*outputs), call, ("prediction", "target", "mask"), _WAKING // 2)


def backward(gradient: Tensor, call: Synthesis) -> None:
    rows = "prediction", "target", "mask", "upstream", "factors", "kept", "pulls", "folds"
    _share_out(_backward, (gradient,), call, (*rows, *["term_weights"] * (not call.combines)), _WAKING)


def _share_out(
    steps: Callable[..., None], outputs: Any, call: Any, rows: tuple[str, ...], waking: int
) -> None:
    """A thread takes a few small images through all the steps while they are in its cache. Large images go
    through each step together. `rows` names the arguments that have a row for each image, or one for all."""
    count, channels, height, width = call.prediction.shape
    call = call._make([value.numpy() if isinstance(value, Tensor) else value for value in call])
    outputs = [output.numpy() for output in outputs]
    if count * channels * height * width <= min(waking * torch.get_num_threads(), 2 * _TASK_PIXELS):
        return steps(call, threads.run_here, *outputs)
    groups = threads.groups(count, channels * height * width, _CACHED_SAMPLES)
    if len(groups) == 1 or height * width > 4 * _TASK_PIXELS:
        return steps(call, threads.run, *outputs)

    arrays = {name: getattr(call, name) for name in rows if getattr(call, name) is not None}

    def take_through(first: int, last: int) -> None:
        own = {name: array[first:last] for name, array in arrays.items() if len(array) == count}
        steps(call._replace(**own), threads.run_here, *(output[first:last] for output in outputs))

    threads.run(take_through, groups, tuple)


def _forward(call: Any, run: Run, *outputs: Any) -> None:
    found, (count, channels, height, width) = (
        Measurement._make(map(np.ndarray.ravel, outputs)),
        call.prediction.shape,
    )
    planes = 1 if call.color == "luma" else channels
    places = layout.places(call.terms, len(call.sigmas), planes, call.learns, call.color == "channels")
    work = plan(count, planes, height, width, places.levels)
    pair = _pair(call, places, work, _mask_pyramids(call.mask, work, run))
    totals = np.zeros(work.parts * count * places.total_count)
    bands, pulls, folds = empty(count * 2 * work.starts[places.luma_levels]), found.pulls, found.folds

    divisors = cpu_levels.Divisors(
        sigmas=call.sigmas,
        neighbors=floats(call.neighbors),
        are_own=call.has_own_divisors,
        prediction_share=call.prediction_share,
        of_lack=call.contrast_weight,
        of_excess=call.contrast_weight + call.halo_weight,
    )
    compare = partial(cpu_levels.compare, pair, places, divisors, found.kept, bands, totals)
    _over_levels(run, compare, work.phases, pair, 2 * planes, cpu_levels.scratch_size(width, pair.strip))
    if places.luma_levels:
        if call.combines and call.keeps:
            pulls = empty(count * work.starts[places.depth])
            folds = empty(count * layout.fold_samples(height, width) * (places.grid_slot >= 0))
        inputs = pair, places, bands, floats(call.band_sigmas), call.block_power
        compare = partial(cpu_texture.compare, *inputs, pulls, folds, totals)
        run(compare, work.row_tasks, _scratch(cpu_texture.scratch_size(width)))
    if places.has_pixel_terms:
        run(
            partial(cpu_pixels.measure, pair, places, totals),
            work.row_tasks,
            _scratch(cpu_pixels.scratch_size(width)),
        )

    pooling = cpu_pooling.Pooling(
        chroma_weights=call.chroma_weights,
        level_weights=call.level_weights,
        term_weights=call.term_weights,
        has_chroma=call.color == "ycbcr",
        exponent=call.level_exponent,
        block_power=call.block_power,
    )
    cpu_pooling.pool(
        places, pooling, totals, count, work.parts, found.scores, found.parts, found.factors, found.slopes
    )
    if places.luma_levels and call.combines and call.keeps:
        scales = pair, places, found.factors, call.term_weights, 0
        run(partial(cpu_texture.combine, *scales, pulls, folds, found.kept), work.row_tasks, tuple)


def _backward(call: Any, run: Run, gradient: Any) -> None:
    (count, _, height, width), planes = gradient.shape, call.kept.shape[1]
    places = layout.places(call.terms, call.levels, planes, call.learns, call.color == "channels")
    work = plan(count, planes, height, width, places.levels)
    pair, kept = _pair(call, places, work, floats(call.mask)), floats(call.kept)
    scales = (
        pair,
        places,
        floats(call.factors),
        floats(call.term_weights),
        0 if call.combines else places.part_count,
    )
    if places.luma_levels and not call.combines:
        kept = kept.copy()  # the backward pass may run again
        run(
            partial(cpu_texture.combine, *scales, floats(call.pulls), floats(call.folds), kept),
            work.row_tasks,
            tuple,
        )
    synthesize = partial(cpu_pyramid.synthesize, *scales, call.upstream, kept, floats(gradient))
    _over_levels(
        run, synthesize, work.phases[::-1], pair, planes, cpu_pyramid.scratch_size(width, pair.strip)
    )
    if places.has_pixel_terms or pair.hides:
        add = partial(cpu_pixels.add_gradients, *scales, call.upstream, floats(gradient))
        run(add, work.row_tasks, _scratch(cpu_pixels.scratch_size(width)))


def _mask_pyramids(mask: Any, work: Plan, run: Run) -> Any:
    if mask is None:
        return NO_FLOATS
    count, _, height, width = mask.shape
    pyramids = empty(count * work.starts[-1])
    reduce = partial(cpu_pyramid.reduce_masks, floats(mask), (height, width), len(work.starts) - 1, pyramids)
    tasks = [(masks,) for masks in threads.groups(count, height * width, 4 * _TASK_PIXELS)]
    run(reduce, tasks, _scratch(width + 80))
    return pyramids


def _scratch(size: int) -> Callable[[], tuple[Any]]:
    return lambda: (empty(size),)


def _over_levels(
    run: Run, kernel: threads.Work, phases: list[list[Task]], pair: Pair, planes: int, scratch: int
) -> None:
    """A thread that takes an image through all levels needs room for only that one's coarse levels."""
    room = planes * (pair.samples - pair.height * pair.width)
    shared = empty(pair.count * room) if len(phases) > 1 else None

    def allocate() -> tuple[Any, ...]:
        coarse = (empty(room), 0) if shared is None else (shared, room)
        return *coarse, empty(scratch)

    for tasks in phases:
        run(kernel, tasks, allocate)
