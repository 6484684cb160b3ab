"""`Weberized` and `Aligned`. The contract's suite covers them around our metrics."""

import math
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from torch.testing import assert_close

import torch_perceptual as tp
from tests.images import photograph, random_pair, value_and_gradient

IMAGE = photograph()[:, 40:200, 140:300]
MIDDLE = ..., slice(16, -16), slice(16, -16)
WRAPPERS = [tp.Weberized, tp.Aligned, lambda loss, **options: tp.Weberized(tp.Aligned(loss), **options)]


def moved(across, down):
    """The image read at each place plus the shift, by SciPy's splines."""
    return torch.from_numpy(ndimage.shift(IMAGE.numpy(), (0, -down, -across), order=5, mode="nearest"))


def test_the_default_curve_and_its_tangent(backend):
    light = torch.tensor([-0.5, 0, 0.18, 1, 5000]).view(5, 1, 1, 1)
    expected = [5.75, 0, *(0.23 * math.log(1 + value / 0.02) for value in (0.18, 1, 5000))]
    scores, gradient = value_and_gradient(tp.Weberized(F.l1_loss, reduction="none"), light, 0 * light)
    assert scores.tolist() == pytest.approx(expected, rel=1e-5) and gradient[0] == pytest.approx(-11.5)


@settings(max_examples=10)
@given(st.floats(0, 1), st.floats(0.001, 100))
def test_the_slope_follows_the_exponent_and_middle_grey_stays_in_place(exponent, grey):
    loss = tp.Weberized(F.l1_loss, middle_grey=grey, exponent=exponent, reduction="none")
    light = grey * torch.tensor([1, 11.0], dtype=torch.float64).view(2, 1, 1, 1)
    scores, slopes = value_and_gradient(loss, light, 0 * light)
    assert scores[0] == pytest.approx(0.23 * math.log(10)) and slopes[0] / slopes[1] == pytest.approx(
        10**exponent
    )


def test_four_raw_planes_with_a_black_level():
    inner, pair = tp.TextureNLPD(preset="sharp_v2", color="channels"), random_pair(2, 4, 12, 12)
    found = tp.Weberized(inner, data_range=(512, 16383))(*(512 + 15871 * image for image in pair))
    assert_close(found, inner(*(0.23 * (image / 0.02).log1p() for image in pair)), rtol=1e-4, atol=0)


@settings(max_examples=10)
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(0.6, 1.4))
def test_a_shift_is_found_whatever_the_lighting(across, down, gain):
    prediction = moved(across, down)[MIDDLE]
    target, mask, shift = tp.align(gain * prediction, IMAGE[MIDDLE])
    assert (shift - torch.tensor([across, down])[:, None, None]).norm(dim=0).median() < 0.1
    assert ((target - prediction) * mask).abs().mean() < 0.005
    assert mask.sum().item() == pytest.approx((128 - abs(across)) * (128 - abs(down)), rel=0.02)


def test_the_largest_shift_bounds_and_extends_the_search():
    pair = moved(13, 0)[MIDDLE], IMAGE[MIDDLE]
    assert tp.align(*pair, max_shift=2).shift.abs().max() <= 2
    assert tp.align(*pair, max_shift=16).shift[0].median() == pytest.approx(13, abs=0.2)


def test_an_object_that_moved_leaves_the_rest_in_place_and_still_costs():
    prediction = moved(2, 1)
    prediction[:, 60:90, 60:90] = IMAGE[:, 10:40, 100:130]
    errors = (tp.align(prediction, IMAGE).shift - torch.tensor([2, 1])[:, None, None]).norm(dim=0)
    assert errors.median() < 0.1 and errors.max() < 3
    assert tp.Aligned(F.l1_loss)(prediction, IMAGE) > 3 * tp.Aligned(F.l1_loss)(moved(2, 1), IMAGE)


@pytest.mark.parametrize("start", [torch.rand_like, torch.zeros_like])
def test_the_first_outputs_of_a_network_get_nearly_the_plain_gradient(start):
    prediction = start(IMAGE)
    ours, plain = (value_and_gradient(f, prediction, IMAGE)[1] for f in (tp.Aligned(F.mse_loss), F.mse_loss))
    assert F.cosine_similarity(ours.flatten(), plain.flatten(), 0) > 0.9


def test_the_price_pulls_the_prediction_back():
    prediction, loss = moved(2, 0) + 0.02 * torch.randn_like(IMAGE), tp.Aligned(F.l1_loss)
    price, gradient = value_and_gradient(lambda *pair: loss.terms(*pair)["shift"], prediction, IMAGE)
    assert price / loss.terms(prediction, IMAGE)["loss"] == pytest.approx(0.005 * (5**0.5 - 1), rel=0.05)
    assert (gradient * (moved(1.9, 0) - moved(2, 0))).sum() < 0


@pytest.mark.parametrize("wrap", WRAPPERS)
class TestAnyLoss:
    def test_functions_of_every_shape_agree_with_our_metric_of_the_same_formula(self, wrap):
        class L1(tp.Metric):
            def error_map(self, prediction, target):
                return (prediction - target).abs().mean(-3)

        functions = (
            F.l1_loss,
            partial(F.l1_loss, reduction="none"),
            lambda y, x: (y - x).abs().mean((1, 2, 3), True),
        )
        pair, mask = random_pair(2, 2, 3, 20, 20), torch.rand(2, 1, 1, 20, 20).round(decimals=1)
        expected = value_and_gradient(wrap(L1(reduction="none")), *pair, mask)
        for function in functions:
            assert_close(value_and_gradient(wrap(function, reduction="none"), *pair, mask), expected)
        assert_close(wrap(F.l1_loss)(*pair), wrap(L1())(*pair))

    def test_an_lpips_module(self, wrap):
        network = pytest.importorskip("lpips").LPIPS(pnet_rand=True, verbose=False)
        scores, gradient = value_and_gradient(wrap(network, reduction="none"), *random_pair(2, 3, 40, 40))
        assert scores.shape == (2,) and (scores > 0).all() and gradient.isfinite().all() and gradient.any()

    def test_terms_range_and_reduction_are_passed_on_and_saved(self, wrap, tmp_path):
        pair, inner = (
            random_pair(2, 3, 16, 16),
            tp.TextureNLPD(data_range=255, reduction="none", learnable=True),
        )
        inner.term_offsets.data.normal_()
        wrap(inner).save(tmp_path / "loss.json")
        frozen = tp.load(tmp_path / "loss.json", learnable=False, data_range=1)
        terms = wrap(inner).terms(255 * pair[0], 255 * pair[1])
        assert {"nlpd", "texture"} <= terms.keys() and not list(frozen.parameters())
        assert_close(sum(terms.values()), frozen(*pair), rtol=1e-4, atol=0)

    def test_errors_name_the_cause(self, wrap, tmp_path):
        pair = random_pair(2, 3, 8, 8)
        with pytest.raises(TypeError, match="loss must be a metric such as TextureNLPD"):
            wrap(tp.NLPD)
        with pytest.raises(ValueError, match=r"a row for each of 2 images; got \(3,\)"):
            wrap(lambda y, x: torch.ones(3))(*pair)
        with pytest.raises(TypeError, match="a map needs one of our metrics"):
            wrap(F.l1_loss).distortion_map(*pair)
        with pytest.raises(ValueError, match="function of your own"):
            wrap(F.l1_loss).save(tmp_path / "loss.json")


def test_integers_become_floats_and_a_given_range_is_kept():
    pair = [(255 * image).round().clamp(0, 255).byte() for image in (moved(1, 0), IMAGE)]
    np.testing.assert_allclose(
        tp.align(*pair, data_range=255).target, 255 * tp.align(*pair).target, atol=1e-3
    )
