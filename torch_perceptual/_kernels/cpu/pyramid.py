"""One level of the Laplacian pyramid, or of its adjoint, on a CPU. It must equal `laplacian_pyramid`.

Planes are flat arrays, of which a call handles one strip of rows. With R for reduce and E for expand, a band
is `f - E R f`, and the gradient of a level is `s g - Rᵀ (s Eᵀ g - coarser gradient)`. Both go down with five
taps and up with three, so they share their code and differ in their table of taps.
"""

import numpy as np

from ..._ops.pyramid import TAPS
from .compiling import Array, jit

ANALYSIS, ADJOINT = np.arange(2)  # not Python integers, for each of which Numba would compile again
_MODEL = 10  # longer axes have the borders of one with 10 or 11 samples


def _tables() -> tuple[Array, Array]:
    """Return the taps down and up, by direction, size and output sample, with the borders folded in."""
    down, up = (np.zeros((2, _MODEL + 2, _MODEL + 2, taps), np.float32) for taps in (5, 3))
    for size in range(1, _MODEL + 2):
        half = (size + 1) // 2
        mirrored, edged = np.pad(np.eye(size), [(2, 2), (0, 0)], "symmetric"), np.zeros((2 * half + 4, half))
        edged[::2] = np.pad(np.eye(half), [(1, 1), (0, 0)], "edge")
        reduce = np.stack([np.dot(TAPS, mirrored[2 * m : 2 * m + 5]) for m in range(half)])
        expand = np.stack([2 * np.dot(TAPS, edged[i : i + 5]) for i in range(size)])
        for direction, (first, second) in enumerate([(reduce, expand), (expand.T, reduce.T)]):
            for m, row in enumerate(np.pad(first, [(0, 0), (2, 2)])):
                down[direction, size, m] = row[2 * m : 2 * m + 5]
            for i, row in enumerate(np.pad(second, [(0, 0), (1, 1)])):
                up[direction, size, i] = row[i // 2 : i // 2 + 3]
    return down, up


_DOWN, _UP = _tables()


@jit
def _in_model(index: int, size: int) -> tuple[int, int]:
    """Return the size and the sample of a short axis whose taps are the same."""
    model = min(size, _MODEL + size % 2)
    return model, index if index < 4 else max(index - size + model, 4 + index % 2)


@jit
def _row_down(
    direction: int, source: Array, base: int, height: int, width: int, m: int, row: Array, out: Array
) -> None:
    """Coarse row `m`, from a `source` that starts at row `base`."""
    model, index = _in_model(2 * m, height)
    taps = _DOWN[direction, model, index // 2]
    k0, k1, k2, k3, k4 = taps[0], taps[1], taps[2], taps[3], taps[4]
    r0 = source[(max(2 * m - 2, 0) - base) * width :]
    r1 = source[(max(2 * m - 1, 0) - base) * width :]
    r2 = source[(2 * m - base) * width :]
    r3 = source[(min(2 * m + 1, height - 1) - base) * width :]
    r4 = source[(min(2 * m + 2, height - 1) - base) * width :]
    for j in range(width):
        row[j + 2] = k0 * r0[j] + k1 * r1[j] + k2 * r2[j] + k3 * r3[j] + k4 * r4[j]
    row[0] = row[1] = row[width + 2] = row[width + 3] = 0
    half, taps = (width + 1) // 2, _DOWN[direction, _MODEL, 2]
    k0, k1, k2 = taps[0], taps[1], taps[2]
    for j in range(half):
        out[j] = (
            k0 * (row[2 * j] + row[2 * j + 4]) + k1 * (row[2 * j + 1] + row[2 * j + 3]) + k2 * row[2 * j + 2]
        )
    for j in (0, half - 1):
        model, index = _in_model(2 * j, width)
        k, r = _DOWN[direction, model, index // 2], row[2 * j :]
        out[j] = k[0] * r[0] + k[1] * r[1] + k[2] * r[2] + k[3] * r[3] + k[4] * r[4]


@jit
def _widen(direction: int, padded: Array, width: int, out: Array) -> None:
    """Expand a coarse row, which starts at `padded[1]`, to the fine width."""
    half = (width + 1) // 2
    padded[0] = padded[half + 1] = 0
    side, centre, between = (
        _UP[direction, _MODEL, 4, 0],
        _UP[direction, _MODEL, 4, 1],
        _UP[direction, _MODEL, 5, 1],
    )
    for j in range(width // 2):
        left, middle, right = padded[j], padded[j + 1], padded[j + 2]
        out[2 * j] = side * (left + right) + centre * middle
        out[2 * j + 1] = between * (middle + right)
    for j in (0, min(1, width - 1), max(width - 2, 0), width - 1):
        model, index = _in_model(j, width)
        k, c = _UP[direction, model, index], padded[j // 2 :]
        out[j] = k[0] * c[0] + k[1] * c[1] + k[2] * c[2]


def scratch_size(rows: int, width: int) -> int:
    """Return the number of floats that `level_rows` needs for that many rows."""
    return (rows // 2 + 7) * (width + 4)


@jit
def level_rows(
    direction: int,
    source: Array,
    base: int,
    size: tuple[int, int],
    rows: tuple[int, int],
    scale: np.float32,
    coarse: Array,
    owned: tuple[int, int],
    out: Array,
    stride: int,
    scratch: Array,
) -> None:
    """Write `rows` of a band or a gradient to `out`. It reads up to 4 rows on each side of them.

    The analysis stores in `coarse` the part of the next level that lies within the `owned` rows. The
    adjoint reads that level's gradient from it. An empty `coarse` marks the residual.
    """
    (height, width), (top, bottom) = size, rows
    if not len(coarse):
        for i in range(top, bottom):
            fine, result = source[(i - base) * width :], out[(i - top) * stride :]
            for j in range(width):
                result[j] = scale * fine[j]
        return
    half, first, last = (width + 1) // 2, max((top - 1) // 2, 0), min((bottom + 1) // 2, (height - 1) // 2)
    row, padded, wide = scratch, scratch[width + 4 :], scratch[2 * (width + 4) :]
    for m in range(first, last + 1):
        low, stored = padded[1:], coarse[m * half :]
        _row_down(direction, source, base, height, width, m, row, low)
        if direction == ADJOINT:
            for j in range(half):
                low[j] = scale * low[j] - stored[j]
        elif owned[0] <= 2 * m < owned[1]:
            for j in range(half):
                stored[j] = low[j]
        _widen(direction, padded, width, wide[(m - first) * width :])
    for i in range(top, bottom):
        model, index = _in_model(i, height)
        taps, m = _UP[direction, model, index], i // 2
        k0, k1, k2 = taps[0], taps[1], taps[2]
        above, middle = wide[(max(m - 1, first) - first) * width :], wide[(m - first) * width :]
        below = wide[(min(m + 1, last) - first) * width :]
        fine, result = source[(i - base) * width :], out[(i - top) * stride :]
        for j in range(width):
            result[j] = scale * fine[j] - (k0 * above[j] + k1 * middle[j] + k2 * below[j])
