import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch.testing import assert_close

import torch_perceptual as tp
from tests.images import STARTING_POINT, random_pair, value_and_gradient, write_folders

sizes = st.integers(1, 24)
seeds = st.integers(0, 2**31)


def literal_bands(image, levels):
    bands = []
    for _ in range(levels - 1):
        coarse = image
        for axis in (0, 1):
            coarse = ndimage.correlate1d(coarse, [0.05, 0.25, 0.4, 0.25, 0.05], axis, mode="reflect")
        coarse = coarse[::2, ::2]
        spread = np.kron(np.pad(coarse, 1, mode="edge"), [[1, 0], [0, 0]])
        for axis in (0, 1):
            spread = ndimage.correlate1d(spread, [0.1, 0.5, 0.8, 0.5, 0.1], axis, mode="constant")
        bands.append(image - spread[2:, 2:][: image.shape[0], : image.shape[1]])
        image = coarse
    return [*bands, image]


@given(sizes, sizes, st.integers(1, 5), seeds)
def test_the_pyramid_equals_a_literal_one(height, width, levels, seed):
    rng = np.random.default_rng(seed)
    image, sigmas, weights = (
        rng.random((height, width)),
        rng.random(levels) + 0.01,
        rng.random((levels, 5, 5)),
    )
    weights[:, 2, 2] = 0
    options = {"levels": levels, "sigmas": sigmas, "neighbor_weights": weights}
    actual = tp.functional.normalized_pyramid(torch.from_numpy(image)[None], **options)
    for level, band, sigma, kernel in zip(actual, literal_bands(image, levels), sigmas, weights, strict=True):
        expected = band / (sigma + ndimage.correlate(abs(band), kernel, mode="constant"))
        np.testing.assert_allclose(level[0], expected, atol=1e-12)


@given(sizes, sizes, st.sampled_from(["luma", "ycbcr", "channels"]), seeds)
def test_it_is_symmetric_and_keeps_the_triangle_inequality(height, width, color, seed):
    a, c = random_pair(3, height, width, seed=seed, dtype=torch.float64)
    b = (a + c) / 2 + 0.01 * random_pair(3, height, width, seed=seed + 1)[0]
    distance = tp.NLPD(color=color)
    assert_close(distance(a, c), distance(c, a), rtol=1e-12, atol=0)
    assert distance(a, c) <= distance(a, b) + distance(b, c) + 1e-12


@given(sizes, sizes, st.sampled_from([1, 7]), st.booleans(), st.booleans(), seeds)
def test_hand_written_gradients_equal_autograd_at_any_size(height, width, batch, dense, turned, seed):
    prediction, target = random_pair(batch, 1, height, width, seed=seed)
    weights = np.random.default_rng(seed).random((3, 5, 5)) / 10
    weights[:, 2, 2] = 0
    metric = tp.NLPD(levels=3, neighbor_weights=weights if dense else None)
    expected = torch.func.grad(metric)(prediction.double(), target.double())
    actual = value_and_gradient(metric, prediction.mT.contiguous().mT if turned else prediction, target)[1]
    assert_close(actual.double(), expected, rtol=0, atol=1e-3 * expected.abs().max().item())


def test_the_map_shows_where_the_error_is():
    target = random_pair(1, 64, 64)[1]
    prediction = target.clone()
    prediction[:, 10, 50] += 0.3
    assert divmod(int(tp.NLPD().distortion_map(prediction, target).argmax()), 64) == (10, 50)


@pytest.mark.parametrize("offset", [0.0, -0.01])
def test_a_neighbour_weight_at_or_past_zero_can_grow(offset):
    metric, pair = tp.NLPD(levels=2, learnable=True), random_pair(1, 16, 16)
    metric.neighbor_offsets.data[0, 0, 0], metric._guards_offsets = offset, False
    optimizer = torch.optim.Adam([metric.neighbor_offsets], 0.02)
    for _ in range(5):
        optimizer.zero_grad()
        metric(*pair).backward()  # a larger divisor lowers the distance
        optimizer.step()
    weights = metric._rebuilt(learnable=False).neighbor_weights[0]
    assert weights[0][0] > 0.05 and weights[2][2] == 0


@given(st.integers(3, 24), sizes, st.floats(0, 9), st.floats(0.3, 3), seeds)
def test_the_general_form_equals_a_literal_one(height, width, contrast, exponent, seed):
    rng = np.random.default_rng(seed)
    pair, weights, (sigmas, shares, chroma) = (
        rng.random((2, 3, height, width)),
        rng.random((3, 5, 5)),
        rng.random((3, 3)) + 0.01,
    )
    lumas = np.tensordot([0.298936021293775, 0.587043074451121, 0.114020904255103], pair, (0, 1))
    planes = lumas, 0.564 * (pair[:, 2] - lumas) + 0.5, 0.713 * (pair[:, 0] - lumas) + 0.5
    squares = np.zeros(3)
    for index, plane in enumerate(planes):
        for level, (y, x) in enumerate(zip(*(literal_bands(image, 3) for image in plane), strict=True)):
            a, b = (ndimage.correlate(abs(z), weights[level], mode="constant") for z in (y, x))
            errors = ((y - x) ** 2 + contrast * (a - b) ** 2) / (sigmas[level] + (a + b) / 2) ** 2
            squares[level] += (chroma[level] ** 2 if index else 1) * errors.mean()
    expected = np.average(squares ** (exponent / 2), weights=shares) ** (1 / exponent)
    options = {
        "sigmas": sigmas,
        "neighbor_weights": weights,
        "level_weights": shares,
        "chroma_weight": chroma,
    }
    metric = tp.NLPD(
        levels=3,
        color="ycbcr",
        divisor="shared",
        contrast_weight=contrast,
        level_exponent=exponent,
        **options,
    )
    assert metric(*torch.from_numpy(pair)).item() == pytest.approx(expected, rel=1e-9)


def test_a_centre_learns_only_if_it_starts_above_zero():
    metric = tp.NLPD(**STARTING_POINT, learnable=True)
    metric(*random_pair(3, 70, 70)).backward()
    assert (metric.neighbor_offsets.grad[:, 2, 2] != 0).tolist() == [True] * 5 + [False]


def test_an_option_beside_a_preset_wins(cli, tmp_path):
    whole, pair = tp.NLPD(preset="denoise_v1"), write_folders(tmp_path, ["a.png"])["a.png"]
    changed = tp.NLPD(preset="denoise_v1", divisor="own", color="luma", levels=3, chroma_weight=0.25)
    assert (changed.divisor, changed.color, changed.chroma_weight, changed.contrast_weight) == (
        "own",
        "luma",
        0.25,
        0,
    )
    assert changed.level_weights == (*whole.level_weights[:2], whole.level_weights[5])
    printed = cli("score", "out", "clean", "-m", "nlpd:preset=tuned_v1").stdout
    assert float(printed.split(",")[-1]) == pytest.approx(tp.NLPD(preset="tuned_v1")(*pair).item(), rel=1e-5)


PRESETS = {
    "tuned_v1": {
        "sigmas": [0.012] * 5 + [0.3],
        "level_weights": [0.08, 0.33, 0.28, 0.234, 0.36, 0.2],
        "chroma_weight": [0.05, 0.1, 0.2, 0.35, 0.6, 1],
    },
    "denoise_v1": {
        "sigmas": [0.025, 0.0125, 0.00625, 0.0125, 0.0125, 0.075],
        "neighbor_weights": torch.tensor(STARTING_POINT["neighbor_weights"], dtype=torch.float64) / 4,
        "level_weights": [0.08, 0.33, 0.28, 0.13, 0.2, 0.1],
        "chroma_weight": [0.1, 0.2, 0.2, 0.175, 0.3, 0.5],
        "contrast_weight": 4.8,
    },
}


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_never_changes(preset):
    spelled_out = tp.NLPD(**STARTING_POINT | PRESETS[preset])
    assert tp.NLPD(preset=preset)._options() == spelled_out._options() | {"preset": preset}
