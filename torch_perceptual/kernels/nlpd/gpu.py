"""The launches of NLPD and TextureNLPD on a GPU. They must equal `fused_terms` in `losses/terms.py`.

All of a call's tensors and numbers lie in one dict, and each kernel takes those that its parameters name.
"""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ...ops.blocks import TILE
from ..triton_tools import launch_by_name, on_device, tiles
from . import gpu_levels, gpu_pixels, gpu_pooling, gpu_pyramid, gpu_texture, layout
from .layout import Comparison, Measurement, Synthesis

# One program takes a plane through all the levels that have at most so many tiles. That saves launches, which
# bound the time for small images.
_MOST_TILES_IN_TURN = 24


def forward(outputs: tuple[Tensor, ...], call: Comparison) -> None:
    found = Measurement(*outputs)
    named = _named(call, found.kept.shape[1], call.sigmas.shape[0]) | found._asdict()
    count, planes, masks, new = named["count"], named["planes"], named["masks"], found.scores.new_empty
    # Each mask hides other pixels of a target that serves all the predictions.
    target_pyramids = count if named["hides"] and masks > 1 else named["targets"]
    image_planes, samples = (count + target_pyramids) * planes, named["samples"]
    pyramids, unused = new(image_planes + masks, samples), found.scores
    has_squares, has_texture = named["used_totals"] > named["pixel_totals"], named["depth"] > 0
    named.update(
        target_pyramids=target_pyramids,
        pyramids=pyramids,
        weights=pyramids[image_planes:] if masks else unused,
        bands=new(image_planes, samples),
        amplitude_slopes=torch.empty_like(found.kept) if call.keeps else unused,
        parities=new(count, 4, named["band_samples"]) if call.keeps and has_texture else unused,
        tile_sums=new(count * planes * named["per_level"], named["tiles"]),
        group_sums=new(count, 2, named["groups"]) if has_texture else unused,
        square_sums=new(count, gpu_pixels.SUMS_A_SQUARE, named["squares"]) if has_squares else unused,
        totals=new(count, named["total_count"]),
        has_own_divisors=int(call.has_own_divisors),
        of_lack=call.contrast_weight,
        of_excess=call.contrast_weight + call.halo_weight,
        keeps=int(call.keeps),
        spreads=1,
        combined=found.kept,
    )
    if call.combines and named["grid_slot"] >= 0:
        named["folds"] = new(count, named["squares"], TILE * TILE // 16)

    with on_device(unused):
        launch_by_name(gpu_pyramid.mix, count * named["finest_tiles"], named)
        for step in named["steps"]:
            launch_by_name(gpu_pyramid.reduce, (image_planes + masks) * step["shares"], named | step)
        launch_by_name(gpu_pyramid.subtract, image_planes * named["quads"], named)
        launch_by_name(gpu_levels.compare, count * planes * named["tiles"], named)
        if has_texture:
            launch_by_name(gpu_texture.compare, count * named["groups"], named)
        if has_squares:
            launch_by_name(gpu_pixels.measure, count * named["squares"], named)
        launch_by_name(gpu_pooling.add_up, count * named["used_totals"], named)
        launch_by_name(gpu_pooling.pool, count, named)
        if call.keeps:
            launch_by_name(gpu_levels.spread, count * planes * named["tiles"], named)


def backward(gradient: Tensor, call: Synthesis) -> None:
    named = _named(call, call.kept.shape[1], call.levels)
    count, planes = named["count"], named["planes"]
    named.update(gradient=gradient, u=torch.empty_like(call.kept))
    with on_device(gradient):
        if not call.combines:
            unused = dict.fromkeys(("amplitude_slopes", "bands", "neighbors", "parities"), call.kept)
            named.update(
                unused, neighbors_in_use=0, spreads=0, combines=1, combined=torch.empty_like(call.kept)
            )
            launch_by_name(gpu_levels.spread, count * planes * named["tiles"], named)
            named["kept"] = named["combined"]
        for step in reversed(named["steps"]):
            launch_by_name(gpu_pyramid.adjoint, count * planes * step["shares"], named | step)
        if named["has_pixel_terms"]:
            launch_by_name(gpu_pixels.finish, count * named["finest_tiles"], named)
        else:
            units = planes if call.color == "channels" else 1
            launch_by_name(gpu_pyramid.unmix, count * units * named["finest_quads"], named)


def _named(call: Comparison | Synthesis, planes: int, levels: int) -> dict[str, Any]:
    """Kernels never follow a pointer to no images or masks."""
    (count, channels, height, width), masks = (
        call.prediction.shape,
        0 if call.mask is None else call.mask.shape[0],
    )
    geometry = _geometry(call.terms, call.color, call.learns, planes, levels, height, width)
    return {
        **call._asdict(),
        **geometry,
        "count": count,
        "channels": channels,
        "targets": call.target.shape[0],
        "mask": call.mask if masks else call.target,
        "masks": masks,
        "hides": int(call.hides_masked and masks > 0),
        "combines": int(call.combines),
        "weights_step": geometry["part_count"] if call.term_weights.dim() == 2 else 0,
    }


@lru_cache(maxsize=256)
def _geometry(
    terms: str, color: str, learns: int, planes: int, levels: int, height: int, width: int
) -> dict[str, Any]:
    places, sizes = (
        layout.places(terms, levels, planes, learns, color == "channels"),
        layout.level_sizes(height, width, levels + 1),
    )
    counts, steps = [tiles(*size) for size in sizes], []
    for level in range(levels - 1):
        if counts[level + 1] <= _MOST_TILES_IN_TURN:
            steps.append({"first_level": level, "last_level": levels - 1, "shares": 1})
            break
        steps.append({"first_level": level, "last_level": level + 1, "shares": counts[level + 1]})
    has_squares = places.has_pixel_terms or places.grid_slot >= 0
    of_pixels = layout.PIXEL_TOTALS if places.blocking_slot >= 0 else layout.PHASES if has_squares else 0
    return places._asdict() | {
        "color": gpu_pyramid.COLORS[color],
        "height": height,
        "width": width,
        "samples": layout.samples(height, width, levels),
        "band_samples": layout.samples(height, width, places.depth),
        "steps": steps,
        "tiles": sum(counts[:-1]),
        "quads": sum(counts[1:]),
        "finest_tiles": counts[0],
        "finest_quads": counts[1],
        "groups": sum(gpu_texture.groups_of(*size) for size in sizes[: places.depth]),
        "squares": -(-height // TILE) * -(-width // TILE),
        "used_totals": places.pixel_totals + of_pixels,
    }
