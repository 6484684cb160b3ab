import pickle

import pytest
import torch

import torch_perceptual as tp
from tests.costs import Operators
from tests.images import random_pair

Y, X = random_pair(2, 3, 8, 8)


class L1(tp.Metric):
    def error_map(self, prediction, target):
        return (prediction - target).abs().mean(-3)

    def check_channels(self, image):
        pass


def test_a_subclass_needs_only_its_map():
    assert L1()(Y[:, :2], X[:, :2]) == pytest.approx((Y - X)[:, :2].abs().mean())
    assert torch.equal(L1().distortion_map(Y, X), (Y - X).abs().mean(1))


def brightness_term(analysis):
    return tp.LocalError((analysis.y[-1] - analysis.x[-1])[..., :1, :, :].abs(), level=5)


class WithBrightness(tp.TextureNLPD):
    table = (*tp.TextureNLPD.table, tp.Term("brightness", "brightness_weight", brightness_term, default=2))


def test_one_more_row_gives_the_score_the_terms_the_map_the_offsets_and_the_file(tmp_path, backend):
    brighter, loss = X + 0.1, WithBrightness(brightness_weight=3, learnable=True)
    expected = tp.TextureNLPD()(brighter, X).item() + 3 * 0.1
    assert loss.terms(brighter, X)["brightness"].item() == pytest.approx(0.3, rel=1e-4)
    assert loss.distortion_map(brighter, X).mean().item() == pytest.approx(expected, rel=1e-4)
    loss(brighter, X).backward()
    assert loss.term_offsets.grad[-1].item() == pytest.approx(0.3, rel=1e-4)
    loss.save(tmp_path / "loss.json")
    assert tp.load(tmp_path / "loss.json")(brighter, X).item() == pytest.approx(expected, rel=1e-4)


def test_the_other_terms_keep_their_kernel():
    with Operators() as operators:
        WithBrightness()(Y, X)
    assert any(str(call).startswith("torch_perceptual") for call in operators.calls)


def test_a_function_builds_its_module_once_for_each_setting(monkeypatch):
    built, build = [], tp.NLPD.__init__
    monkeypatch.setattr(
        tp.NLPD, "__init__", lambda self, **options: built.append(1) or build(self, **options)
    )
    weights = [0.123, 1]
    scores = [
        tp.functional.nlpd(Y, X, levels=2, level_weights=weights, data_range=white) for white in (1, 2, 1)
    ]
    weights[0] = 0.456
    assert tp.functional.nlpd(Y, X, levels=2, level_weights=weights) != scores[0] == scores[2] != scores[1]
    assert len(built) == 2
    tp.functional.nlpd(Y, X, levels=1)
    with pytest.raises(TypeError, match="integer"):
        tp.functional.nlpd(Y, X, levels=True)


def test_functions_pickle():
    assert pickle.loads(pickle.dumps(tp.functional.nlpd)) is tp.functional.nlpd
