"""Mistakes are refused, or warn once, and name the fix. Ordinary calls stay quiet."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_perceptual as tp
from tests.images import photograph, random_pair

pytestmark = pytest.mark.filterwarnings("error")

Y, X = random_pair(4, 3, 16, 20)
LIGHT = 0.18 * (8 * X - 4).exp()
VIDEO = torch.stack([photograph()[:, 100:164, n : n + 64] for n in range(3)])[None]
WILD = 30 * torch.randn(X.shape, generator=torch.Generator().manual_seed(0))


MEAN, DEVIATION = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
PHOTOGRAPH = photograph()[None, :, 64:192, 128:256]


@pytest.mark.parametrize(
    ("metric", "pair", "fix"),
    [
        (tp.WeberDistance(), (Y.movedim(1, -1), X.movedim(1, -1)), "movedim"),
        (tp.WeberRatio(), (Y[0, 0, ..., None], X[0, 0, ..., None]), "movedim"),
        (tp.NLPD(color="channels"), (Y.movedim(1, -1), X.movedim(1, -1)), "movedim"),
        (tp.NLPD(), (255 * Y, X), "255 times"),
        (tp.NLPD(), (255 * Y / 50, X / 50), "255 times"),
        (tp.NLPD(), (2 * Y - 1, X), r"one image seems to be on \[0, 1\]"),
        (tp.TextureNLPD(), (255 * Y, 255 * X), "data_range=255"),
        (tp.TextureNLPD(), ((Y - MEAN) / DEVIATION, (X - MEAN) / DEVIATION), "data_range"),
        (tp.TextureNLPD(), (2 * PHOTOGRAPH - 1, 2 * PHOTOGRAPH - 1), "data_range"),
        (tp.Aligned(tp.TextureNLPD()), (255 * Y, 255 * X), "data_range"),
        (tp.Weberized(tp.TextureNLPD()), (255 * Y, 255 * X), "data_range"),
        (tp.TextureNLPD(), (LIGHT / 2, LIGHT), "Weberized"),
        (tp.NLPD(), (Y, X, torch.arange(4.0).view(4, 1, 1, 1)), 'reduction="none"'),
        (tp.NLPD(), (Y[:, None], X), "16 pairs.*Squeeze"),
        (tp.AdaptiveDistortion(), (Y, X[:, None]), "16 pairs.*Squeeze"),
    ],
)
def test_a_clear_mistake_is_refused_unless_the_caller_vouches(metric, pair, fix):
    with pytest.raises(ValueError, match=fix):
        metric(*pair)
    assert metric(*pair, data_range=1).isfinite()


@pytest.mark.parametrize(
    ("metric", "pair", "fix"),
    [
        (tp.WeberDistance(), (Y.movedim(0, 1)[None], X.movedim(0, 1)[None]), r"movedim\(-4, -3\)"),
        (tp.NLPD(data_range=255), (Y, X), "Leave data_range unset"),
        (tp.DeltaE(data_range=(0, 65535)), ((255 * Y).byte(), (255 * X).byte()), "Leave data_range unset"),
        (tp.NLPD(), (255 * X.flip(0), (255 * X).byte()), "one range"),
        (tp.NLPD(data_range=255), (Y, 255 * X), "one range"),
        (tp.NLPD(data_range=(-1, 1)), (Y, X), "upper half"),
        (tp.NLPD(data_range=(-1, 1)), (Y, 2 * X - 1), r"one image seems to be on \[0, 1\]"),
        (tp.NLPD(), (Y[:, :, None], X[:, :, None]), r"movedim\(-4, -3\)"),
        (tp.NLPD(), (VIDEO.transpose(1, 2) + 0.01, VIDEO.transpose(1, 2)), r"movedim\(-4, -3\)"),
    ],
)
def test_a_likely_mistake_warns_once_at_the_caller(metric, pair, fix):
    with pytest.warns(UserWarning, match=fix) as caught:
        metric(*pair)
        metric(*pair)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_range_that_is_set_later_is_looked_at_anew():
    metric = tp.NLPD(data_range=255)
    metric(255 * Y, 255 * X)
    metric.data_range = None
    with pytest.raises(ValueError, match="data_range"):
        metric(255 * Y, 255 * X)


@given(st.floats(0, 0.3), st.sampled_from([0.02, 0.3, 1.0]), st.booleans(), st.integers(0, 99))
def test_noisy_dark_and_bright_targets_pass(noise, gain, is_bright, seed):
    target = 1 - gain * PHOTOGRAPH if is_bright else gain * PHOTOGRAPH
    noisy = target + noise * torch.randn(target.shape, generator=torch.Generator().manual_seed(seed))
    assert tp.WeberRatio()(target, noisy).isfinite()


@pytest.mark.parametrize(
    ("metric", "pair"),
    [
        (tp.WeberDistance(), random_pair(2, 31, 16, 16)),
        (tp.NLPD(), (Y / 300, X / 300)),
        (tp.NLPD(), (Y, X / 300)),
        (tp.NLPD(data_range=255), (8 * Y, 8 * X)),
        (tp.NLPD(data_range=255), (Y.round(), X.round())),
        (tp.NLPD(data_range=255), (WILD / 30, 255 * X)),
        (tp.NLPD(data_range=(-1, 1)), (0.5 + Y / 2, 0.5 + X / 2)),
        (tp.NLPD(data_range=(-1, 1)), (Y / 4 - 1, X / 4 - 1)),
        (tp.NLPD(data_range=(-1, 1)), (WILD.abs() / 1000, 2 * X - 1)),
        (tp.NLPD(), (Y / 2 + 0.25, X)),
        (tp.NLPD(), (VIDEO + 0.01, VIDEO)),
        (tp.Weberized(tp.TextureNLPD()), (LIGHT / 2, LIGHT)),
        (tp.NLPD(), (10 * WILD, X)),
        (tp.NLPD(), (WILD.relu(), X)),
        (tp.NLPD(), (0 * Y, 0 * X)),
        (tp.NLPD(), (Y, X[0])),
        (tp.NLPD(), (torch.stack([Y] * 4), X)),
        (tp.NLPD(), (Y[:, None], X[None])),
        (tp.DisplayNLPD(transfer="linear"), (100 * Y, 4000 * X)),
    ],
)
def test_no_warning(metric, pair):
    assert metric(*pair).isfinite()


@pytest.mark.parametrize(
    ("image", "fix"), [(X.movedim(1, -1), "Permute"), (X.movedim(0, 1)[None], r"movedim\(-4, -3")]
)
def test_the_error_for_misplaced_channels_does_not_recommend_any_number_of_them(image, fix):
    with pytest.raises(ValueError, match=fix) as caught:
        tp.NLPD()(image, image)
    assert "Weber" not in str(caught.value)


def test_a_range_of_the_wrong_shape_or_sign():
    with pytest.raises(
        ValueError, match=r"one value an image, here of shape \(4,\), or one a channel.*; got \(3,\)"
    ):
        tp.NLPD()(Y, X, data_range=torch.ones(3))
    scores = tp.functional.nlpd(Y, X, data_range=torch.tensor([1, 0, -1, 1]), reduction="none")
    assert scores.isnan().tolist() == [False, True, True, False]
