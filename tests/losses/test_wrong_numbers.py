"""Calls that are easy to get wrong in a loss, each with its right value."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torch_perceptual as tp
from tests.images import photograph, random_pair, value_and_gradient
from tests.processes import python

X = photograph()[None, :, 100:164, 180:260].repeat(2, 1, 1, 1)
Y = X.roll(1, -1) + 0.01


def test_the_default_nlpd_is_the_published_one_plus_the_error_of_colour():
    prediction, target = random_pair(3, 20, 24, dtype=torch.float64)
    red, green, blue = prediction - target
    luma = 0.298936021293775 * red + 0.587043074451121 * green + 0.114020904255103 * blue
    chroma = torch.stack([0.564 * (blue - luma), 0.713 * (red - luma)]).square().mean().sqrt()
    assert_close(tp.NLPD()(prediction, target), tp.NLPD(color="luma")(prediction, target) + 4 * chroma)
    assert tp.NLPD()(prediction[:1], target[:1]) == tp.NLPD(color="luma")(prediction[:1], target[:1])


@pytest.mark.parametrize("hidden", [-9999, 1e30, torch.nan])
@pytest.mark.parametrize("loss", [tp.TextureNLPD(), F.l1_loss])
def test_hidden_values_change_nothing_in_alignment(loss, hidden):
    mask = torch.ones(64, 80, dtype=torch.bool)
    mask[20:30, 30:50] = False
    found = value_and_gradient(tp.Aligned(loss), Y, X.where(mask, hidden), mask)
    assert_close(found, value_and_gradient(tp.Aligned(loss), Y, X, mask))


def test_an_identical_pair_counts_in_the_mean_of_a_function():
    assert tp.Aligned(F.l1_loss)(X + torch.tensor([0, 0.1]).view(2, 1, 1, 1), X).item() == pytest.approx(
        0.05, rel=0.01
    )


@pytest.mark.parametrize("wrapper", [tp.Weberized, tp.Aligned])
def test_unequal_masks_give_the_mean_over_images(wrapper):
    mask = torch.ones(2, 1, 64, 80)
    mask[0, :, 8:] = 0
    alone = [wrapper(F.l1_loss)(Y[n], X[n], mask[n]) for n in (0, 1)]
    assert_close(wrapper(F.l1_loss)(Y, X, mask), sum(alone) / 2)


@pytest.mark.parametrize("value", [1e3, 1e5, 1e6, 1e9])
def test_the_slope_of_webers_curve_in_highlights(value, backend):
    loss = tp.Weberized(F.l1_loss, data_range=1)
    gradient = value_and_gradient(loss, torch.full((1, 1, 1), value), torch.ones(1, 1, 1))[1]
    assert gradient.item() == pytest.approx(0.23 / (value + 0.02), rel=0.01)


def test_options_reach_the_wrapped_loss():
    wrapper = tp.Aligned(tp.TextureNLPD())
    wrapper.texture_weight = 0
    assert wrapper(Y, X) == tp.Aligned(tp.TextureNLPD(texture_weight=0))(Y, X)
    wrapper.loss.data_range = 1024
    assert wrapper(1024 * Y, 1024 * X) == tp.Aligned(tp.TextureNLPD(texture_weight=0))(Y, X)
    wrapper.loss = F.l1_loss
    assert wrapper(Y, X) == tp.Aligned(F.l1_loss)(Y, X)


def test_a_shallow_copy_owns_its_options():
    loss = tp.TextureNLPD()
    twin = copy.copy(loss)
    twin.chroma_weight, twin.texture_weight = 2, 0
    assert loss(Y, X) == tp.TextureNLPD()(Y, X)
    assert twin(Y, X) == tp.TextureNLPD(chroma_weight=2, texture_weight=0)(Y, X)


def test_a_file_keeps_its_preset(tmp_path):
    tp.TextureNLPD(preset="sharp_v1").save(tmp_path / "loss.json")
    with pytest.raises(ValueError, match="preset cannot be changed"):
        tp.load(tmp_path / "loss.json", preset="sharp_v2")


def test_a_blank_masked_slice_has_no_gradient(backend):
    is_kept = torch.tensor([0.0, 1]).view(2, 1, 1, 1)
    target = X * is_kept
    loss = lambda y: tp.TextureNLPD()(y, target, is_kept, data_range=target.amax((1, 2, 3)))  # noqa: E731
    score, gradient = value_and_gradient(loss, Y)
    assert score > 0 and gradient.isfinite().all() and not gradient[0].any()


def test_a_wrapped_network_may_be_cast_to_half_precision():
    class Features(torch.nn.Sequential):
        def forward(self, y, x):
            return (self[0](y) - self[0](x)).square().mean((1, 2, 3))

    loss = tp.Weberized(Features(torch.nn.Conv2d(3, 8, 3)))
    expected = loss(Y, X).item()
    assert loss.bfloat16()(Y, X).item() == pytest.approx(expected, rel=0.02)


def test_the_hosts_signal_handlers_stay():
    code = (
        "import faulthandler, signal, torch, torch_perceptual as tp; x = torch.rand(3, 9, 9); "
        "signal.signal = None; faulthandler.register(signal.SIGINT); tp.TextureNLPD()(x / 2, x); "
        "signal.raise_signal(signal.SIGINT); print('alive')"
    )
    result = python("-c", code)
    assert result.stdout == "alive\n" and "most recent call first" in result.stderr


@pytest.mark.parametrize("kind", [tp.NLPD, tp.TextureNLPD, tp.AdaptiveDistortion, tp.WeberDistance])
def test_an_optimizer_that_minimizes_the_loss_cannot_make_it_blind(kind):
    loss, pair = kind(learnable=True), (Y[:1, :, :32, :32], X[:1, :, :32, :32])
    start, optimizer = loss(*pair).item(), torch.optim.Adam(loss.parameters(), 0.05)
    for _ in range(200):
        optimizer.zero_grad()
        loss(*pair).backward()
        optimizer.step()
    assert loss(*pair).item() > start / 10


def test_the_aligned_loss_does_not_pull_the_prediction_sideways():
    prediction, target = X[:1, :, :, 2:].clone(), X[:1, :, :, :-2] ** 1.2
    slope = F.pad(prediction[..., 2:] - prediction[..., :-2], (1, 1)).mean(1, keepdim=True)
    slope[..., -4:] = 0  # their target lies beyond the border
    pulls = []
    for loss in (lambda y, x: tp.Aligned(F.mse_loss).terms(y, x)["loss"], F.mse_loss):
        gradient = value_and_gradient(loss, prediction, target)[1]
        pulls.append(F.cosine_similarity(gradient.flatten(), slope.expand_as(gradient).flatten(), 0).abs())
    assert pulls[0] < 0.02 < 0.4 < pulls[1]
