import math
from decimal import Decimal

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_perceptual as tp
from tests.images import random_pair, value_and_gradient

seeds = st.integers(0, 2**31)


@given(st.floats(0, 3), st.sampled_from([1, 2]), seeds)
def test_it_is_symmetric_and_keeps_the_triangle_inequality(exponent, p, seed):
    a, b, c = 2 * random_pair(3, 4, 3, 3, seed=seed, dtype=torch.float64)[0] - 0.5
    distance = tp.WeberDistance(exponent=exponent, p=p)
    distance._looks_for_mistakes = False
    assert_close(distance(a, c), distance(c, a), rtol=1e-12, atol=0)
    assert distance(a, c) <= (distance(a, b) + distance(b, c)) * (1 + 1e-12)


@given(st.floats(0.01, 1.3), st.sampled_from([1, 2]), seeds)
def test_webers_law_ignores_a_common_gain(gain, p, seed):
    y, x = random_pair(3, 4, 5, seed=seed, dtype=torch.float64)
    distance = tp.WeberDistance(offset=0, p=p)
    assert_close(distance(gain * y, gain * x), distance(y, x), rtol=1e-12, atol=0)


def test_each_channel_has_its_own_exponent_and_weight():
    y, x = random_pair(4, 5, 6, dtype=torch.float64)
    exponents, weights = [0, 0.5, 1, 2], [1, 2, 0, 0.5]
    measures = [lambda u: u, lambda u: 2 * u.sqrt(), torch.log, lambda u: -1 / u]
    terms = zip(weights, measures, y + 0.05, x + 0.05, strict=True)
    expected = sum(
        weight * (measure(u) - measure(v)).square().mean() for weight, measure, u, v in terms
    ).sqrt()
    assert_close(
        tp.WeberDistance(exponent=exponents, channel_weights=weights)(y, x), expected, rtol=1e-12, atol=0
    )
    with pytest.raises(ValueError, match=r"4 entries.*got \(3, 5, 6\)"):
        tp.WeberDistance(exponent=exponents)(y[:3], x[:3])


def test_a_measure_of_ones_own():
    y, x = random_pair(2, 5, 6)
    expected = (y.sqrt() - x.sqrt()).abs().mean((1, 2)).sum()
    assert_close(tp.WeberDistance(measure=torch.sqrt, p=1, offset=0)(y, x), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("distance", [0, 1e-9, -1e-6, 2e-5, 1e-4, -3e-3, 6e-3, 0.1])
def test_the_exponent_is_accurate_and_differentiable_near_1(distance, dtype):
    def exact(exponent):
        power = 1 - exponent
        return (Decimal("0.8") ** power - Decimal("0.05") ** power) / power

    exponent, step = 1 + Decimal(distance) + Decimal("1e-14"), Decimal("1e-7")
    metric = tp.WeberDistance(exponent=1 + distance, p=1, learnable=True).to(dtype)
    score = metric(torch.full((1, 1, 1), 0.75, dtype=dtype), torch.zeros(1, 1, 1, dtype=dtype))
    slope = torch.autograd.grad(score, metric.exponent_offsets)[0]
    single = dtype == torch.float32
    assert score.item() == pytest.approx(float(exact(exponent)), rel=1e-6 if single else 1e-12)
    expected = float((exact(exponent + step) - exact(exponent - step)) / (2 * step))
    assert slope.item() == pytest.approx(expected, rel=1e-4 if single else 1e-9)


@pytest.mark.parametrize("learnable", [False, True])
def test_the_slope_is_continuous_at_black(learnable):
    prediction = torch.tensor([-1, 0, 1e-9]).reshape(1, 1, 3)
    metric = tp.WeberDistance(p=1, learnable=learnable)
    assert_close(
        value_and_gradient(metric, prediction, torch.ones(1, 1, 3))[1], torch.full((1, 1, 3), -20 / 3)
    )


def test_a_channel_weight_of_zero_can_grow():
    metric = tp.WeberDistance(channel_weights=[0, 1], learnable=True)
    assert torch.autograd.grad(metric(*random_pair(2, 4, 4)), metric.weight_offsets)[0][0] > 0


@pytest.mark.parametrize(
    ("exponent", "expected"),
    [
        (0, [2.0000, -0.9003, 0, 0.3001, 0]),
        (0.5, [1.9869, -0.9047, 0.0352, 0.3046, -0.0868]),
        (1, [1.9838, -0.9225, 0.0641, 0.3238, -0.1593]),
    ],
)
def test_example_1_of_the_paper(exponent, expected):
    position = (torch.arange(2000, dtype=torch.float64) + 0.5) / 2000
    basis = torch.stack([torch.cos(k * math.pi * position) * (2**0.5 if k else 1) for k in range(5)])
    step = torch.where(position < 0.5, 1.0, 3.0).double()[None, None]
    coefficients = torch.tensor([2.0, 0, 0, 0, 0], dtype=torch.float64, requires_grad=True)
    metric = tp.WeberDistance(exponent=exponent, offset=0, data_range=3)
    optimizer = torch.optim.LBFGS(
        [coefficients], max_iter=200, tolerance_change=1e-14, line_search_fn="strong_wolfe"
    )

    def closure():
        optimizer.zero_grad()
        loss = metric((coefficients @ basis)[None, None], step)
        loss.backward()
        return loss

    optimizer.step(closure)
    assert coefficients.tolist() == pytest.approx(expected, abs=1e-4)
