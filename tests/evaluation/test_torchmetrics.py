import pytest
import torch
from torchmetrics import MetricCollection

import torch_perceptual as tp
from tests.images import random_pair, value_and_gradient
from torch_perceptual.torchmetrics import MeanScore

PAIR = random_pair(2, 3, 8, 8)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("cast", [lambda m, dtype: torch.nn.Sequential(m).to(dtype), MeanScore.set_dtype])
def test_casting_costs_the_mean_no_digits(dtype, cast):
    mean, expected = MeanScore(tp.WeberRatio()), tp.WeberRatio()(*PAIR).item()
    for _ in range(2):
        mean.update(*PAIR)
        cast(mean, dtype)
        for _ in range(300):
            mean(*PAIR)
        assert mean.compute().item() == pytest.approx(expected, rel=1e-6)
        mean.reset()


def test_a_collection_keeps_metrics_apart_that_tie_at_first():
    metrics = {"nlpd": tp.NLPD(), "weber": tp.WeberDistance()}
    collection = MetricCollection({name: MeanScore(metric) for name, metric in metrics.items()})
    for each in (collection.clone(), collection):
        each.update(PAIR[1], PAIR[1])
        each.update(*PAIR)
        assert each.compute() == {name: pytest.approx(metric(*PAIR) / 2) for name, metric in metrics.items()}


def test_updates_after_a_reset_under_inference_mode():
    mean = MeanScore(tp.NLPD())
    with torch.inference_mode():
        mean.update(*PAIR)
        mean.reset()
    mean.update(*PAIR)
    assert mean.compute() == pytest.approx(tp.NLPD()(*PAIR))


def test_the_value_of_a_batch_has_a_gradient_and_the_state_has_none():
    pair, mean = random_pair(2, 3, 8, 8), MeanScore(tp.WeberDistance())
    torch.testing.assert_close(value_and_gradient(mean, *pair), value_and_gradient(tp.WeberDistance(), *pair))
    mean.update(pair[0].requires_grad_(), pair[1])
    assert not mean.compute().requires_grad
