"""From each image's totals to its terms and their slopes, on a CPU. It must equal each term's `pooled`."""

from typing import NamedTuple

import numpy as np

from ...ops.phases import CYCLE, PERIODS
from ..numba_tools.compiling import jit, kernel
from ..numba_tools.spans import Doubles, Floats
from .layout import COLOR, GRID, MSE, OF_SIGMA, PHASES, SQUARE, TINY, WEIGHT, Places


class Pooling(NamedTuple):
    chroma_weights: Floats
    level_weights: Floats
    term_weights: Floats
    has_chroma: bool
    exponent: float
    block_power: int


@kernel
def pool(
    places: Places,
    pooling: Pooling,
    totals: Doubles,
    count: int,
    parts_of_rows: int,
    scores: Floats,
    parts: Floats,
    factors: Floats,
    slopes: Floats,
) -> None:
    length, of_levels = count * places.total_count, places.levels * places.learns
    for part in range(1, parts_of_rows):
        for k in range(length):
            totals[k] += totals[part * length + k]
    for n in range(count):
        own, values = totals + n * places.total_count, parts + n * places.part_count
        own_factors, own_slopes = factors + n * places.factor_count, slopes + n * (of_levels + places.depth)
        first_stage = _pool_levels(places, pooling, own, own_factors, own_slopes)
        if places.nlpd_slot >= 0:
            values[places.nlpd_slot] = first_stage
        for band in range(places.depth):
            of_band, weight = (
                own + (places.texture_totals + 2 * band),
                own[band * places.planes * places.per_level + WEIGHT],
            )
            values[places.texture_slot + band], factor = _root(of_band[0], weight, pooling.block_power)
            own_factors[places.texture_factors + band], own_slopes[of_levels + band] = (
                factor,
                factor * of_band[1],
            )

        pixels, of_pixels = own + places.pixel_totals, own_factors + places.pixel_factors
        for slot, place, degree in (
            (places.mse_slot, MSE, 1),
            (places.color_slot, COLOR, places.color_degree),
            (places.grid_slot, GRID, 2),
        ):
            value, of_pixels[place] = _root(pixels[place], own[WEIGHT], degree)
            if slot >= 0:
                values[slot] = value
        if places.blocking_slot >= 0:
            values[places.blocking_slot] = _pool_phases(pixels + PHASES, own[WEIGHT], of_pixels + PHASES)
        score = 0.0
        for slot in range(places.part_count):
            score += np.float64(pooling.term_weights[slot]) * values[slot]
        scores[n] = score


@jit
def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator != 0 else 0.0


@jit
def _root(total: float, weight: float, degree: int) -> tuple[float, float]:
    """Return a root of the mean, and its slope to the total."""
    if degree == 1:
        return _ratio(total, weight), _ratio(1.0, weight)
    value = _power(_ratio(total, weight), 1 / degree)
    return value, _ratio(value, degree * total)


@jit
def _power(value: float, exponent: float) -> float:
    return np.sqrt(value) if exponent == 0.5 else value if exponent == 1 else value**exponent


@jit
def _pool_levels(places: Places, pooling: Pooling, totals: Doubles, factors: Floats, slopes: Floats) -> float:
    """Return NLPD. Each level's first totals become its weighted means over the planes."""
    stride, exponent = places.planes * places.per_level, pooling.exponent
    largest, all_weights, mean = TINY, 0.0, 0.0
    for level in range(places.levels):
        own, chroma_weight, chroma = totals + level * stride, np.float64(pooling.chroma_weights[level]), 0.0
        for plane in range(places.planes):
            weight = (
                (chroma_weight * chroma_weight if plane else 1.0) if pooling.has_chroma else 1 / places.planes
            )
            weight, of_plane = _ratio(weight, own[WEIGHT]), own + plane * places.per_level
            factors[level * places.planes + plane] = weight
            chroma += _ratio(of_plane[SQUARE], own[WEIGHT]) if pooling.has_chroma and plane else 0.0
            for k in range(places.per_level):
                if k != WEIGHT:
                    own[k] = (own[k] if plane else 0.0) + weight * of_plane[k]
        if places.learns:
            slopes[level * places.learns + 1] = 2 * chroma_weight * chroma
        # Dividing by the largest keeps high powers from underflowing.
        largest, all_weights = max(largest, own[SQUARE]), all_weights + pooling.level_weights[level]
    for level in range(places.levels):
        mean += (
            pooling.level_weights[level]
            / all_weights
            * _power(totals[level * stride] / largest, exponent / 2)
        )
    score = np.sqrt(largest) * _power(mean, 1 / exponent)
    for level in range(places.levels):
        own, out = totals + level * stride, slopes + level * places.learns
        part = _power(own[SQUARE] / largest, exponent / 2) * score / max(mean, TINY)  # r^β score^(1-β)
        of_square = pooling.level_weights[level] / all_weights * part / max(2 * own[SQUARE], TINY)
        for plane in range(places.planes):
            factors[level * places.planes + plane] *= of_square
        if places.learns:
            out[0], out[1] = (part - score) / (exponent * all_weights), of_square * out[1]
        for k in range(OF_SIGMA, places.learns):
            out[k] = of_square * own[k]
    return score


@jit
def _pool_phases(totals: Doubles, weight: float, factors: Floats) -> float:
    """Return the blocking term. `factors` gets its slope to the errors of each direction and phase."""
    square = 0.0
    for direction in range(2):
        errors, weights = totals + 2 * direction * CYCLE, totals + (2 * direction + 1) * CYCLE
        overall = _phase_mean(errors, weights, np.int64(0), np.int64(1))
        for phase in range(CYCLE):
            slope = 0.0
            for period in PERIODS:
                deviation = _phase_mean(errors, weights, phase % period, period) - overall
                square, slope = square + weights[phase] * deviation * deviation / 2, slope + deviation
            factors[direction * CYCLE + phase] = slope
    value, of_square = _root(square, weight, np.int64(2))
    for k in range(2 * CYCLE):
        factors[k] *= of_square
    return value


@jit
def _phase_mean(errors: Doubles, weights: Doubles, phase: int, period: int) -> float:
    error = weight = 0.0
    for k in range(phase, CYCLE, period):
        error, weight = error + errors[k], weight + weights[k]
    return _ratio(error, weight)
