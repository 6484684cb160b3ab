import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import torch_perceptual as tp
from tests.images import photograph, random_pair, write_folders
from tests.losses.test_nlpd import literal_bands

SINE = np.sin(np.pi * (np.arange(16) + 0.5) / 16)
FIRST_STAGE = (
    "sigmas",
    "neighbor_weights",
    "level_weights",
    "chroma_weight",
    "contrast_weight",
    "level_exponent",
)


def literal_texture(y, x, weight, sigma, power):
    """Block by block. The half frequencies are the odd ones of a transform twice as long."""
    y, x, weight = (np.pad(plane, (8, 24)) for plane in (y, x, weight))
    total = 0
    for top in range(0, len(y) - 16, 8):
        for left in range(0, len(y[0]) - 16, 8):
            block, window = np.s_[top : top + 16, left : left + 16], np.outer(SINE, SINE)
            a_y, a_x = (
                np.hypot(abs(np.fft.fft2(window * z[block] / 8, (32, 32))[1::2, 1::2]), 0.001) for z in (y, x)
            )
            m = (a_y + a_x) / 2
            square = np.mean(((a_y - a_x) / (sigma + (m + m.mean()) / 2)) ** 2)
            total += (window**2 * weight[block]).sum() * square ** (power / 2)
    return (total / weight.sum()) ** (1 / power)


def literal_grid(error, weight):
    repeating = np.zeros_like(error)
    for i, j in np.ndindex(error.shape):
        top, left = i // 32 * 32, j // 32 * 32
        repeating[i, j] = error[top + i % 8 : top + 32 : 8, left + j % 8 : left + 32 : 8].sum() / 16
    return np.average(repeating**2, weights=weight) ** 0.5


def literal_blocking(y, x, weight):
    total = 0
    for a, b, w in ((y, x, weight[:, :-1]), (y.T, x.T, weight.T[:, :-1])):
        of_y, of_x = abs(np.diff(a)), abs(np.diff(b))
        errors = (of_y - of_x) / (0.01 + (of_y + of_x) / 2)
        for period in (8, 3):
            for phase in range(min(period, w.shape[1])):
                own = np.average(errors[:, phase::period], weights=w[:, phase::period])
                total += w[:, phase::period].sum() * (own - np.average(errors, weights=w)) ** 2
    return (total / 2 / weight.sum()) ** 0.5


def reduced(weight):
    for axis in (0, 1):
        weight = ndimage.correlate1d(weight, [0.05, 0.25, 0.4, 0.25, 0.05], axis, mode="reflect")
    return weight[::2, ::2]


def literal_first_stage(metric, prediction, target, lumas, weight):
    """NLPD with the shared divisor, in which an excess of local contrast costs `halo_weight` more."""
    y, x = (
        [
            literal_bands(plane, 6)
            for plane in (luma, 0.564 * (rgb[2] - luma) + 0.5, 0.713 * (rgb[0] - luma) + 0.5)
        ]
        for rgb, luma in zip((prediction, target), lumas, strict=True)
    )
    roots = []
    for level, (sigma, near) in enumerate(zip(metric.sigmas, metric.neighbor_weights, strict=True)):
        squares = []
        for plane in range(3):
            a, b = (ndimage.correlate(abs(z[plane][level]), near, mode="constant") for z in (y, x))
            numerator = (y[plane][level] - x[plane][level]) ** 2 + (
                metric.contrast_weight + metric.halo_weight * (a > b)
            ) * (a - b) ** 2
            squares.append(np.average(numerator / (sigma + (a + b) / 2) ** 2, weights=weight))
        roots.append((squares[0] + metric.chroma_weight[level] ** 2 * sum(squares[1:])) ** 0.5)
        weight = reduced(weight)
    return np.average(roots, weights=metric.level_weights)


def literal_terms(metric, prediction, target, mask):
    first = tp.NLPD(color="ycbcr", divisor="shared", **{name: getattr(metric, name) for name in FIRST_STAGE})
    terms, weight = {"nlpd": first(prediction, target, mask).item(), "texture": 0}, mask.numpy()
    terms["mse"] = metric.mse_weight * np.average((prediction - target).square().mean(0), weights=weight)
    pair = prediction.numpy(), target.numpy()
    lumas = [np.tensordot([0.298936021293775, 0.587043074451121, 0.114020904255103], rgb, 1) for rgb in pair]
    if metric.preset == "sharp_v2":
        red, _, blue = (pair[0] - lumas[0]) - (pair[1] - lumas[1])
        squares = ((0.564 * blue) ** 2 + (0.713 * red) ** 2) / 2
        terms["color"] = metric.color_weight * np.average(squares, weights=weight)
        terms["blocking"] = metric.blocking_weight * literal_blocking(*lumas, weight)
        terms["nlpd"] = literal_first_stage(metric, *pair, lumas, weight)
    y, x = (literal_bands(luma, 6) for luma in lumas)
    terms["grid"] = max(metric.texture_weight, 1) * metric.grid_weight * literal_grid(y[0] - x[0], weight)
    for level, band_weight in enumerate(metric.band_weights):
        texture = literal_texture(y[level], x[level], weight, metric.band_sigmas, metric.block_power)
        terms["texture"] += metric.texture_weight * band_weight * texture
        weight = reduced(weight)
    return terms


@settings(max_examples=30)
@given(
    st.integers(1, 45),
    st.integers(1, 45),
    st.sampled_from(["sharp_v2", "sharp_v1", "score_v1"]),
    st.sampled_from([0, 0.7, 1.5]),
    st.booleans(),
    st.integers(0, 999),
)
def test_it_equals_a_literal_version(height, width, preset, texture_weight, is_masked, seed):
    prediction, target = random_pair(3, height, width, seed=seed, dtype=torch.float64)
    mask = random_pair(height, width, seed=seed + 1, dtype=torch.float64)[1] ** is_masked
    metric = tp.TextureNLPD(preset=preset, texture_weight=texture_weight)
    score = metric(prediction, target, mask if is_masked else None).item()
    expected, terms = literal_terms(metric, prediction, target, mask), metric.terms(prediction, target, mask)
    assert score == pytest.approx(sum(expected.values()), rel=1e-9)
    assert {name: term.item() for name, term in terms.items()} == pytest.approx(expected, rel=1e-9)
    if not metric.halo_weight:
        assert score == pytest.approx(metric(target, prediction, mask).item(), rel=1e-12)


def test_channels_score_the_mean_of_their_grey_images(backend):
    (prediction, target), mask = random_pair(2, 5, 20, 21), torch.rand(2, 1, 20, 21)
    grey = tp.TextureNLPD(reduction="none")
    expected = sum(grey(prediction[:, [c]], target[:, [c]], mask) for c in range(5)) / 5
    torch.testing.assert_close(
        tp.TextureNLPD(color="channels", reduction="none")(prediction, target, mask), expected
    )


def test_the_presets_never_change():
    expected = {
        "texture_weight": (1, 1),
        "mse_weight": (18, 0.9),
        "grid_weight": (4, 0.32),
        "band_weights": ((1.2, 0.3), (0.21, 0.47, 0.12)),
        "band_sigmas": (0.012, 0.005),
        "block_power": (2, 4),
        "sigmas": ((0.025, 0.016, 0.0045, 0.009, 0.009, 0.075), (0.012,) * 5 + (0.3,)),
        "level_weights": ((0.18, 0.48, 0.3, 0.2, 0.2, 0.1), (0.18, 1.6, 1.3, 0.61, 1.6, 0.77)),
        "chroma_weight": ((0.4, 0.5, 0.45, 0.6, 0.8, 1), (0.049, 0.094, 0.2, 0.38, 2.1, 1.1)),
        "contrast_weight": (16, 0),
        "level_exponent": (1, 2),
    }
    sharp, score = tp.TextureNLPD(preset="sharp_v1"), tp.TextureNLPD(preset="score_v1")
    assert {name: (getattr(sharp, name), getattr(score, name)) for name in expected} == expected
    changed = {
        "color_weight": 280,
        "blocking_weight": 0.8,
        "halo_weight": 60,
        "grid_weight": 6,
        "band_weights": (1.6, 0.4),
    }
    assert tp.TextureNLPD(preset="sharp_v2")._options() == sharp._options() | changed | {"preset": "sharp_v2"}
    assert not any(getattr(metric, name) for metric in (sharp, score) for name in list(changed)[:3])
    for metric, divisors in ((sharp, (12, 36, 45, 45, 45, np.inf)), (score, (9, 9, 9, 9, 9, np.inf))):
        assert np.array_equal(metric.neighbor_weights, [np.pad(np.ones((3, 3)), 1) / n for n in divisors])


def test_other_grain_beats_none_unless_the_knob_is_at_zero():
    target, other = 0.5 + 0.02 * torch.randn(2, 1, 96, 96)
    smooth = F.avg_pool2d(target, 3, 1, 1, count_include_pad=False)
    grainy = smooth + other - F.avg_pool2d(other, 3, 1, 1, count_include_pad=False)
    loss = tp.TextureNLPD(preset="sharp_v1")
    assert loss(grainy, target) < 0.9 * loss(smooth, target)
    assert F.mse_loss(grainy, target) > 1.5 * F.mse_loss(smooth, target)
    first_stage = loss.terms(grainy, target)["nlpd"]
    assert tp.TextureNLPD(preset="sharp_v1", texture_weight=0, grid_weight=0)(
        grainy, target
    ) == pytest.approx(first_stage + 18 * F.mse_loss(grainy, target))


@pytest.mark.parametrize("texture_weight", [0, 0.3, 1])
def test_a_grid_costs_more_than_noise_of_its_strength(texture_weight):
    target, noise = photograph()[:, 100:228, 100:228], 0.03 * torch.randn(128, 128)

    def cost(error):
        guarded, unguarded = (tp.TextureNLPD(texture_weight=texture_weight, grid_weight=w) for w in (None, 0))
        return guarded(target + error, target) - unguarded(target + error, target)

    assert cost(noise[:8, :8].repeat(16, 16)) > 3 * cost(noise)


@pytest.mark.parametrize("period", [2, 3, 4, 8])
def test_blocks_cost_more_than_a_blur_of_their_size(period):
    target, loss = photograph()[None, :, 96:288, 96:288], tp.TextureNLPD(preset="sharp_v2")
    blocks = F.interpolate(F.avg_pool2d(target, period), scale_factor=period)
    blurred = F.avg_pool2d(F.pad(target, (0, period - 1, 0, period - 1), "replicate"), period, 1)
    assert loss.terms(blocks, target)["blocking"] > 5 * loss.terms(blurred, target)["blocking"]


def test_the_command_and_the_function_take_its_options(cli, tmp_path):
    (pair,) = write_folders(tmp_path, ["a.png"]).values()
    result = cli("score", "out", "clean", "-m", "texture-nlpd:preset=score_v1,texture_weight=2")
    expected = tp.functional.texture_nlpd(*pair, preset="score_v1", texture_weight=2)
    assert float(result.stdout.split(",")[-1]) == pytest.approx(expected.item(), rel=1e-4)


def test_learned_weights_freeze_into_the_same_scores():
    metric, pair = (
        tp.TextureNLPD(preset="sharp_v2", learnable=True, texture_weight=2),
        random_pair(3, 20, 21, dtype=torch.float64),
    )
    for offsets in metric.parameters():
        offsets.data.normal_(0, 0.3)
    frozen = metric._rebuilt(learnable=False)
    assert frozen.texture_weight == 2 and frozen(*pair).item() == pytest.approx(
        metric(*pair).item(), rel=1e-12
    )
