"""Every kernel against the reference in float64. Without a GPU, Triton's run in its interpreter."""

import importlib.util
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_perceptual as tp
from tests.images import photograph, random_pair
from tests.losses.test_adaptive import BUILT_IN
from tests.processes import python
from torch_perceptual.kernels import probing
from torch_perceptual.kernels.numba_tools import threads

HAS_TRITON = importlib.util.find_spec("triton") is not None
NEEDS_TRITON = pytest.mark.skipif(not HAS_TRITON, reason="needs Triton")
GPU = "cuda" if torch.cuda.is_available() else "cpu"
METRICS = {
    "published": partial(tp.NLPD, levels=3),
    "general": partial(tp.NLPD, preset="denoise_v1", levels=3, level_exponent=0.6, learnable=True),
    "sharp_v2": partial(tp.TextureNLPD, preset="sharp_v2"),
    "adaptive": partial(tp.AdaptiveDistortion, learnable=True),
}
LAYOUTS = {
    "plain": lambda x: x,
    "turned": lambda x: x.mT.contiguous().mT,
    "channels last": lambda x: x.movedim(-3, -1).contiguous().movedim(-1, -3),
    "every other": lambda x: x.repeat_interleave(2, -1)[..., ::2],
}


@pytest.fixture(scope="module", params=["numba", pytest.param("triton", marks=NEEDS_TRITON)])
def kernels(request, quick_interpreter):
    if not is_interpreted(request.param):
        yield request.param
        return
    with patch.object(probing, "fault", lambda *_: ""):  # it takes minutes there; the compiled code is probed
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def poisoned_memory():
    """Fresh scratch holds NaN, so that a kernel cannot get away with reading it."""
    run, new_empty = threads.run, torch.Tensor.new_empty

    def poisoned_run(work, tasks, allocate):
        empty = lambda shape, dtype: np.full(shape, np.nan, dtype)  # noqa: E731
        with patch.object(np, "empty", empty):
            spares = [allocate() for _ in range(torch.get_num_threads())]
        run(work, tasks, spares.pop)

    def poisoned_tensor(*arguments, **options):
        tensor = new_empty(*arguments, **options)
        return tensor.fill_(torch.nan) if tensor.is_floating_point() else tensor

    with patch.object(threads, "run", poisoned_run), patch.object(torch.Tensor, "new_empty", poisoned_tensor):
        yield


def is_interpreted(kernels):
    return kernels == "triton" and GPU == "cpu"


def results(backend, metric, prediction, target, mask=None, trains_target=False):
    """The scores, then the gradients of a weighted sum of them."""
    device = GPU if backend == "triton" else "cpu"
    metric, mask = metric.to(device), None if mask is None else mask.to(device)
    pair = (
        prediction.detach().to(device).requires_grad_(),
        target.detach().to(device).requires_grad_(trains_target),
    )
    with tp.backend(backend):
        scores = metric(*pair, mask)
    sources = [source for source in (*pair, *metric.parameters()) if source.requires_grad]
    upstream = torch.linspace(1, 2, scores.numel()).to(scores).view_as(scores)
    with torch.no_grad(), tp.backend(backend):
        if backend == "numba":  # without gradients its strips have other margins
            assert_close(metric(*pair, mask), scores, rtol=1e-5, atol=0, equal_nan=True)
    return [result.detach().cpu() for result in (scores, *torch.autograd.grad(scores, sources, upstream))]


def assert_agrees(kernels, metric, prediction, target, *others):
    actual = results(kernels, metric, prediction, target, *others)
    expected = results("reference", metric, prediction.double(), target.double(), *others)
    assert_close(actual[0].double(), expected[0], rtol=2e-4, atol=0)
    for found, right in zip(actual[1:], expected[1:], strict=True):
        # A weight's gradient can be the difference of two terms of the score's size, as with one level.
        rounding = 1e-6 * expected[0].sum() if right.dtype == torch.float32 else 0
        # In the norm, since a band within rounding of 0 may take either side of its kink.
        assert (found - right).norm() <= 2e-3 * right.norm() + rounding


class Reweighed(torch.nn.Module):
    """A metric's terms side by side, so that each of each image gets an upstream gradient of its own."""

    def __init__(self, metric):
        super().__init__()
        self.metric = metric

    def forward(self, *arguments):
        return torch.stack(list(self.metric.terms(*arguments).values()))


@st.composite
def calls(draw, longest, channel_counts=(1, 3)):
    height, width = (draw(st.integers(1, 8) | st.integers(9, longest)) for _ in range(2))
    leading, of_target = draw(
        st.sampled_from([((), ()), ((2,), (2,)), ((2,), ()), ((1,), (2,)), ((2, 1), (1, 2))])
    )
    shape, seed = (draw(st.sampled_from(channel_counts)), height, width), draw(st.integers(0, 2**31))
    prediction, target = (
        random_pair(*leading, *shape, seed=seed)[0],
        random_pair(*of_target, *shape, seed=seed)[1],
    )
    mask = draw(st.sampled_from([None, (height, width), (*leading, 1, height, width)]))
    if mask is not None:
        mask = torch.rand(mask, generator=torch.Generator().manual_seed(seed + 1)).round(decimals=1)
    layout = LAYOUTS[draw(st.sampled_from(list(LAYOUTS)))]
    return layout(prediction), layout(target), mask


@st.composite
def pyramids(draw, deepest):
    levels, divisor = draw(st.integers(1, deepest)), draw(st.sampled_from(["own", "shared", "target"]))
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**31)))
    neighbors, kept = torch.rand(2, levels, 5, 5, generator=generator)
    sigmas, level_weights, chroma = 0.02 + torch.rand(3, levels, generator=generator)
    return tp.NLPD(
        levels=levels,
        color=draw(st.sampled_from(["luma+color", "luma", "ycbcr", "channels"])),
        normalize=draw(st.sampled_from([True, True, True, False])),
        learnable=draw(st.booleans()),
        divisor=divisor,
        level_exponent=draw(st.sampled_from([1, 0.6, 2])),
        sigmas=sigmas / 10,
        neighbor_weights=neighbors / 5 * (kept < draw(st.sampled_from([0.05, 0.3, 1]))),
        level_weights=level_weights,
        chroma_weight=chroma,
        contrast_weight=draw(st.sampled_from([0, 4])) if divisor != "own" else 0,
        reduction="none",
    )


def test_random_nlpd_calls(kernels):
    @settings(max_examples=5 if is_interpreted(kernels) else 100)
    @given(pyramids(3 if is_interpreted(kernels) else 7), st.data(), st.booleans())
    def check(metric, data, trains_target):
        counts = (1, 2, 4) if metric.color == "channels" else (1, 3)
        assert_agrees(
            kernels, metric, *data.draw(calls(24 if is_interpreted(kernels) else 150, counts)), trains_target
        )

    check()


@pytest.mark.parametrize(
    "kernels", ["numba", pytest.param("triton", marks=[NEEDS_TRITON, pytest.mark.slow])], indirect=True
)
def test_random_texture_calls(kernels):
    @settings(max_examples=2 if is_interpreted(kernels) else 50)
    @given(
        st.lists(st.floats(0.1, 2), min_size=1, max_size=5),
        st.sampled_from([2, 4]),
        st.booleans(),
        st.booleans(),
        st.sampled_from(["sharp_v1", "sharp_v2"]),
        calls(20 if is_interpreted(kernels) else 100),
    )
    def check(band_weights, power, learnable, trains_target, preset, call):
        metric = tp.TextureNLPD(
            preset=preset, band_weights=band_weights, block_power=power, learnable=learnable, reduction="none"
        )
        assert_agrees(kernels, metric, *call, trains_target)

    check()


@settings(max_examples=30)
@given(st.booleans(), st.booleans(), st.sampled_from(["ycbcr", "channels"]), st.data())
def test_random_calls_for_terms_and_channels_by_numba(learnable, trains_target, color, data):
    """The GPU's are checked on its compiled code, which is much faster than the interpreter."""
    call = data.draw(calls(70, (1, 3) if color == "ycbcr" else (2, 4)))
    metric = tp.TextureNLPD(preset="sharp_v2", color=color, learnable=learnable, reduction="none")
    assert_agrees("numba", Reweighed(metric), *call, trains_target)


@settings(max_examples=30)
@given(st.sampled_from([2.2, 1.0, 0.7, "srgb", "linear"]), calls(220))
def test_random_display_calls_by_numba(transfer, call):
    prediction, target, mask = call
    assert_agrees(
        "numba",
        tp.DisplayNLPD(transfer=transfer, reduction="none"),
        1.5 * prediction - 0.3,
        target,
        mask,
        True,
    )


@settings(max_examples=40)
@given(
    st.sampled_from([1.0, 1.0001, 0.0, 0.5, 3.0]),
    st.sampled_from([1, 2]),
    st.sampled_from([0.05, 0.001]),
    st.booleans(),
    calls(220, (1, 3, 5)),
)
def test_random_weber_calls_by_numba(exponent, p, offset, learnable, call):
    prediction, target, mask = call
    metric = tp.WeberDistance(exponent=exponent, p=p, offset=offset, learnable=learnable, reduction="none")
    metric._looks_for_mistakes = False  # five channels of one column pass for H×W×C
    assert_agrees("numba", metric, 1.5 * prediction - 0.3, target, mask)


@settings(max_examples=20)
@given(st.sampled_from([1.0, 0.9999, 0.5, 0.0]), st.sampled_from([0.18, 0.01]), calls(300, (1, 4)))
def test_random_weberized_calls_by_numba(exponent, middle_grey, call):
    prediction, target, mask = call
    metric = tp.Weberized(
        tp.NLPD(color="channels", levels=1, normalize=False, reduction="none"),
        exponent=exponent,
        middle_grey=middle_grey,
    )
    assert_agrees("numba", metric, 30 * prediction**6 - 0.1, 30 * target**6, mask, True)


def test_random_adaptive_calls(kernels):
    choices = st.lists(st.sampled_from([*BUILT_IN, tp.invariances.HorizontalShift(step=-2)]), max_size=4)

    @settings(max_examples=6 if is_interpreted(kernels) else 100)
    @given(
        st.none() if kernels == "triton" else st.none() | choices,
        st.sampled_from([1, 3, 11, 21]),
        calls(36 if is_interpreted(kernels) else 60),
    )
    def check(invariances, size, call):
        metric = tp.AdaptiveDistortion(
            invariances=invariances, patch_size=size, learnable=True, reduction="none"
        )
        assert_agrees(kernels, metric, *call)

    check()


@pytest.mark.parametrize("name", METRICS)
class TestEachMetric:
    @pytest.mark.parametrize("size", [(1, 1), (2, 3), (5, 4)])
    def test_the_smallest_images(self, kernels, name, size):
        assert_agrees(kernels, METRICS[name](), *random_pair(1, *size))

    def test_a_photograph_of_many_tiles(self, kernels, name):
        target = photograph()[:, :35, :33] if is_interpreted(kernels) else photograph()[:, :401, :510]
        target = target + 0.01 * torch.randn_like(target)  # off the kinks of its flat regions
        assert_agrees(kernels, METRICS[name](), target + 0.03 * torch.randn_like(target), target)

    def test_half_precision_is_computed_in_float32(self, kernels, name):
        pair = random_pair(1, 3, 2, dtype=torch.float16)
        narrow, wide = (
            results(kernels, METRICS[name](), *p) for p in (pair, [image.float() for image in pair])
        )
        assert torch.equal(narrow[0], wide[0]) and torch.equal(narrow[1], wide[1].half())

    @pytest.mark.filterwarnings("ignore:invalid value")
    def test_nans_and_identical_pairs_keep_to_themselves(self, kernels, name):
        prediction, target = random_pair(3, 1, 6, 5)
        metric = METRICS[name](reduction="none")
        clean = results("reference", metric, prediction, target)
        prediction[0, 0, 2, 2], prediction[1] = torch.nan, target[1]
        scores, gradient, *_ = results(kernels, metric, prediction, target)
        assert scores[0].isnan() and scores[1] == 0 and not gradient[1].any()
        assert_close((scores[2], gradient[2]), (clean[0][2], clean[1][2]), rtol=1e-3, atol=1e-5)

    def test_backward_twice_and_second_derivatives(self, kernels, name):
        device = GPU if kernels == "triton" else "cpu"
        prediction, target = (image.to(device) for image in random_pair(1, 5, 6))
        metric, curvatures = METRICS[name]().to(device), []
        for backend in (kernels, "reference"):
            with tp.backend(backend):
                score = metric(prediction.requires_grad_(), target)
            assert torch.equal(
                *(torch.autograd.grad(score, prediction, retain_graph=True)[0] for _ in range(2))
            )
            (gradient,) = torch.autograd.grad(score, prediction, create_graph=True)
            curvatures.append(torch.autograd.grad(gradient.square().sum(), prediction)[0])
        assert (curvatures[0] - curvatures[1]).norm() < 1e-3 * curvatures[1].norm()


@pytest.mark.slow
def test_no_index_leaves_its_array(tmp_path):
    """The CPU cases above again, compiled afresh with Numba's bounds checks."""
    options = "-q", "-x", "-p", "no:cacheprovider", __file__, "-k", "numba"
    result = python("-m", "pytest", *options, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=tmp_path)
    assert result.returncode == 0 and " passed" in result.stdout, result.stdout[-3000:]
