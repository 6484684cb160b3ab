import pickle

import pytest
import torch

import torch_perceptual as tp
from tests.images import random_pair

Y, X = random_pair(2, 3, 8, 8)


@pytest.mark.parametrize("hooks", [("error_map", "check_channels"), ("_map", "_check_channels")])
def test_a_subclass_may_use_either_name_of_a_hook(hooks):
    body = dict(zip(hooks, (lambda _, y, x: (y - x).abs().mean(-3), lambda *_: None), strict=True))
    metric = type("L1", (tp.Metric,), body)()
    assert metric(Y[:, :2], X[:, :2]) == pytest.approx((Y - X)[:, :2].abs().mean())
    assert torch.equal(metric.distortion_map(Y, X), (Y - X).abs().mean(1))


def test_an_old_subclass_of_a_built_in_metric_reaches_its_parent():
    class Doubled(tp.NLPD):
        def _score(self, *images):
            return 2 * super()._score(*images)

    assert Doubled()(Y, X) == 2 * tp.NLPD()(Y, X)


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


def test_functions_pickle_and_are_listed():
    assert pickle.loads(pickle.dumps(tp.functional.nlpd)) is tp.functional.nlpd
    assert all(f"`{name}`" in tp.functional.__doc__ for name in tp.functional.__all__[1:])
