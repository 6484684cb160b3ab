"""An option that is set after construction takes effect, or is refused."""

import gc
import pickle
from collections import UserList

import pytest
import torch

import torch_perceptual as tp
from tests.images import random_pair

PAIR = random_pair(2, 3, 17, 18, dtype=torch.float64)
CHANGES = [
    (tp.TextureNLPD, "texture_weight", 0.4),
    (tp.TextureNLPD, "chroma_weight", 2.0),
    (tp.TextureNLPD, "sigmas", [0.1] * 6),
    (tp.TextureNLPD, "band_weights", [1, 2, 3]),
    (tp.TextureNLPD, "neighbor_weights", torch.full((6, 5, 5), 0.01)),
    (tp.TextureNLPD, "color", "channels"),
    (tp.NLPD, "sigmas", [0.1] * 6),
    (tp.NLPD, "levels", 3),
    (tp.NLPD, "divisor", "shared"),
    (tp.NLPD, "data_range", [-1, 1]),
    (tp.DisplayNLPD, "peak", 1000),
    (tp.AdaptiveDistortion, "invariances", [tp.invariances.Brightness()]),
    (tp.WeberDistance, "exponent", [1, 0.5, 2]),
    (tp.WeberDistance, "measure", torch.asinh),
    (tp.WeberRatio, "offset", 1),
    (tp.DeltaE, "formula", "cie94"),
    (tp.SCIELAB, "samples_per_degree", 40),
]


@pytest.mark.parametrize(("kind", "name", "value"), CHANGES)
def test_a_change_equals_construction(kind, name, value):
    metric = kind()
    before = metric(*PAIR)
    setattr(metric, name, value)
    built = kind(**{name: value})
    assert metric(*PAIR) == built(*PAIR) != before and repr(metric) == repr(built)
    assert pickle.loads(pickle.dumps(metric))(*PAIR) == built(*PAIR)


@pytest.mark.parametrize(
    ("metric", "name", "value"),
    [
        (tp.DeltaE(), "reduction", "None"),
        (tp.TextureNLPD(), "chroma_weight", -1),
        (tp.TextureNLPD(), "preset", "score_v1"),
        (tp.TextureNLPD(), "learnable", True),
        (tp.TextureNLPD(learnable=True), "band_weights", [1.0]),
        (tp.NLPD(learnable=True), "levels", 3),
        (tp.NLPD(), "contrast_weight", 2),
        (tp.DisplayNLPD(transfer="linear"), "data_range", 255),
        (tp.WeberDistance(exponent=[1, 1, 1]), "channel_weights", [1, 2]),
    ],
)
def test_a_refused_change_leaves_the_metric_as_it_was(metric, name, value):
    before = repr(metric)
    with pytest.raises(ValueError, match=name):
        setattr(metric, name, value)
    assert repr(metric) == before


def test_learned_offsets_stay_and_the_saved_file_agrees(tmp_path):
    metric = tp.TextureNLPD(learnable=True)
    parameters = [offsets.detach().normal_() for offsets in metric.parameters()]
    metric.level_weights = [1] * 6
    metric.save(tmp_path / "loss.json")
    assert all(a.data_ptr() == b.data_ptr() for a, b in zip(parameters, metric.parameters(), strict=True))
    assert tp.load(tmp_path / "loss.json")(*PAIR) == metric(*PAIR)


def test_a_subclass_may_have_its_own_constructor():
    class Shallow(tp.NLPD):
        def __init__(self):
            super().__init__(color="luma")
            self.levels = 2

        def score_images(self, prediction, target, mask):
            return 2 * super().score_images(prediction, target, mask)

    mask = torch.rand(17, 18)
    assert Shallow()(*PAIR, mask) == 2 * tp.NLPD(levels=2, color="luma")(*PAIR, mask)


@pytest.mark.parametrize("name", ["texture_weight", "mse_weight", "chroma_weight"])
def test_a_schedule_keeps_no_more_tensors(name):
    metric, counts = tp.TextureNLPD(), []
    for steps in (2, 20):
        for _ in range(steps):
            setattr(metric, name, torch.rand(()).item())
            metric(*PAIR)
        gc.collect()
        counts.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
    assert counts[1] <= counts[0]


def test_any_sequence_serves_as_a_list():
    listed = tp.NLPD(
        level_weights=UserList(range(1, 7)), chroma_weight=UserList([1] * 6), data_range=UserList([-1, 1])
    )
    assert repr(listed) == repr(
        tp.NLPD(level_weights=[1, 2, 3, 4, 5, 6], chroma_weight=[1] * 6, data_range=(-1, 1))
    )
    assert tp.AdaptiveDistortion(invariances=UserList([])).invariances == ()
