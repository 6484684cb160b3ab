"""The contract of every loss. A new metric is held to it by being listed in `METRICS`."""

import copy
import gc
import pickle
import signal
import time
import weakref
from functools import partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils import checkpoint
from torchvision import tv_tensors

import torch_perceptual as tp
from tests.costs import Operators
from tests.images import random_pair, value_and_gradient
from torch_perceptual import invariances as inv


def haze(image, amount):
    return image + amount * (1 - image)


def soft_space(image):
    return torch.asinh(image.narrow(1, 0, 2).exp() + image.narrow(1, 1, 2))


EVERY_INVARIANCE = [
    inv.VerticalShift(step=2),
    inv.WhiteBalance(),
    inv.Brightness(),
    inv.Contrast(),
    inv.Gamma(),
]
LEARNED = inv.learn(*random_pair(3, 3, 12, 12), count=2, size=3)
METRICS = {
    "nlpd": tp.NLPD,
    "nlpd-ycbcr": partial(tp.NLPD, color="ycbcr", levels=3),
    "nlpd-channels-plain": partial(tp.NLPD, color="channels", normalize=False, levels=2),
    "nlpd-learnable": partial(tp.NLPD, color="ycbcr", learnable=True, levels=2),
    "nlpd-general-learnable": partial(
        tp.NLPD,
        color="ycbcr",
        levels=2,
        learnable=True,
        divisor="shared",
        level_exponent=0.6,
        neighbor_weights=torch.full((2, 5, 5), 0.04),
        chroma_weight=[0.1, 0.5],
        contrast_weight=2,
    ),
    "texture": tp.TextureNLPD,
    "texture-learnable": partial(tp.TextureNLPD, preset="score_v2", learnable=True),
    "texture-channels": partial(tp.TextureNLPD, preset="sharp_v2", color="channels"),
    "display": tp.DisplayNLPD,
    "display-pq": partial(tp.DisplayNLPD, transfer="pq", black=0.1),
    "adaptive": tp.AdaptiveDistortion,
    "adaptive-learned": partial(tp.AdaptiveDistortion, invariances=[LEARNED], patch_size=3),
    "adaptive-many": partial(tp.AdaptiveDistortion, invariances=EVERY_INVARIANCE, patch_size=5),
    "adaptive-learnable": partial(tp.AdaptiveDistortion, learnable=True, patch_size=3),
    "adaptive-srgb-many": partial(
        tp.AdaptiveDistortion, invariances=EVERY_INVARIANCE, space="srgb", patch_size=3
    ),
    "adaptive-scielab": partial(tp.AdaptiveDistortion, space="scielab", patch_size=3),
    "adaptive-own": partial(
        tp.AdaptiveDistortion, invariances=[inv.Transform(haze, 0.1, 24)], space=soft_space
    ),
    "curved-learnable": lambda learnable=True, **options: tp.Weberized(
        tp.NLPD(preset="tuned_v1", levels=2, learnable=learnable), exponent=0.5, **options
    ),
    "aligned": lambda **options: tp.Aligned(tp.NLPD(color="ycbcr", levels=2), max_shift=2, **options),
    "weber": tp.WeberDistance,
    "weber-l1": partial(tp.WeberDistance, exponent=0.5, p=1),
    "weber-learnable": partial(tp.WeberDistance, learnable=True),
    "weber-own": partial(tp.WeberDistance, measure=torch.asinh),
    "weber-ratio": tp.WeberRatio,
    "cie76": tp.DeltaE,
    "cie94": partial(tp.DeltaE, formula="cie94"),
    "ciede2000": partial(tp.DeltaE, formula="ciede2000"),
    "scielab": tp.SCIELAB,
}
LEARNABLE = [name for name in METRICS if "learnable" in name]
FROZEN = [name for name in METRICS if name not in LEARNABLE]
WITHOUT_KERNEL = [
    *(
        "adaptive-srgb-many",
        "adaptive-scielab",
        "adaptive-own",
        "weber-own",
        "weber-ratio",
    ),
    *("cie76", "cie94", "ciede2000", "scielab"),
]
# These take long to trace, and another entry has the same class.
SLOW_VARIANTS = [
    *("texture-learnable", "texture-channels", "nlpd", "nlpd-learnable", "display-pq"),
    *("adaptive-many", "adaptive-srgb-many", "adaptive-scielab"),
]
ANY_CHANNELS = [name for name in METRICS if "weber" in name or "channels" in name]

FUNCTIONS = {
    tp.NLPD: tp.functional.nlpd,
    tp.TextureNLPD: tp.functional.texture_nlpd,
    tp.DisplayNLPD: tp.functional.display_nlpd,
    tp.AdaptiveDistortion: tp.functional.adaptive_distortion,
    tp.WeberDistance: tp.functional.weber_distance,
    tp.WeberRatio: tp.functional.weber_ratio,
    tp.DeltaE: tp.functional.delta_e,
    tp.SCIELAB: tp.functional.scielab,
}

IS_OLD_TORCH = torch.__version__ < "2.14"

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(params=METRICS)
def name(request):
    return request.param


@pytest.fixture
def make(name, backend):
    return partial(METRICS[name], reduction="none")


def is_repeat(item):
    name, backend = (item.callspec.params.get(key) for key in ("name", "backend"))
    if item.get_closest_marker("of_the_base") and name not in (None, "nlpd", "aligned", "curved-learnable"):
        return True
    has_one_path = any(map(item.get_closest_marker, ("of_the_base", "one_backend"))) or name in WITHOUT_KERNEL
    return has_one_path and backend == "reference"


def twin_of(name):
    maker = partial(METRICS[name])
    return partial(FUNCTIONS[maker.func], **maker.keywords, reduction="none")


def assert_same(actual, expected, rtol=1e-4):
    """Equal to rounding, which is relative to the largest entry."""
    assert_close(actual, expected, rtol=rtol, atol=rtol * expected.abs().max().item())


class TestShapes:
    @pytest.mark.parametrize("size", [(1, 1), (1, 7), (6, 1), (2, 2), (3, 5), (16, 33)])
    def test_any_size(self, make, size):
        prediction, target = random_pair(3, 3, *size)
        actual = value_and_gradient(make(), prediction, target)
        expected = value_and_gradient(make(), prediction.double(), target.double())
        assert actual[0].shape == (3,)
        for single, double in zip(actual, expected, strict=True):
            assert_same(single.double(), double, rtol=2e-3)

    def test_leading_dimensions_broadcast(self, make):
        prediction, target = random_pair(2, 1, 3, 9, 8)[0], random_pair(4, 3, 9, 8, seed=1)[1]
        scores, gradient = value_and_gradient(make(), prediction, target)
        assert_same(scores, torch.stack([torch.stack([make()(y[0], x) for x in target]) for y in prediction]))
        expanded = value_and_gradient(make(), *torch.broadcast_tensors(prediction, target))[1]
        assert_same(gradient, expanded.sum(1, keepdim=True))

    def test_any_strides(self, make):
        prediction, target = random_pair(12, 20, 3, 4)
        views = [image.permute(3, 2, 1, 0)[:, :, ::2] for image in (prediction, target)]
        before = [view.clone() for view in views]
        assert_same(make()(*views), make()(*(view.contiguous() for view in views)))
        assert_close(views, before, rtol=0, atol=0)

    def test_empty_batch_is_as_in_torch_nn(self, make):
        empty = torch.zeros(0, 3, 8, 8)
        scores, gradient = value_and_gradient(make(), empty, empty)
        assert scores.shape == (0,) and gradient.shape == empty.shape
        assert make(reduction="sum")(empty, torch.zeros(3, 8, 8)) == 0
        assert make(reduction="mean")(empty, empty).isnan()
        assert make().distortion_map(empty, empty).shape == (0, 8, 8)

    @pytest.mark.one_backend
    def test_reductions(self, make):
        pair = random_pair(2, 2, 3, 8, 8)
        assert_close(make(reduction="mean")(*pair), make()(*pair).mean())
        assert_close(make(reduction="sum")(*pair), make()(*pair).sum())

    @pytest.mark.one_backend
    def test_map_averages_to_the_score(self, make):
        prediction, target = random_pair(2, 3, 13, 22, dtype=torch.float64)
        errors = make().distortion_map(prediction, target[0])
        assert errors.shape == (2, 13, 22) and (errors >= 0).all()
        assert_close(errors.mean((-2, -1)), make()(prediction, target[0]), rtol=1e-12, atol=0)

    @pytest.mark.parametrize("reduction", ["none", "mean"])
    def test_terms_add_up_to_the_score(self, make, reduction):
        metric, arguments = make(reduction=reduction), (*random_pair(2, 3, 9, 8), torch.rand(9, 8))
        added = value_and_gradient(lambda *given: sum(metric.terms(*given).values()), *arguments)
        for actual, expected in zip(added, value_and_gradient(metric, *arguments), strict=True):
            assert_same(actual, expected)

    @pytest.mark.parametrize("name", [name for name in FROZEN if name != "aligned"])
    def test_functional_twin(self, name):
        arguments = (*random_pair(2, 3, 9, 8), torch.rand(9, 8))
        assert torch.equal(twin_of(name)(*arguments), METRICS[name](reduction="none")(*arguments))


class TestChannels:
    @pytest.mark.one_backend
    def test_grey(self, make, name):
        prediction, target = random_pair(2, 1, 9, 8, dtype=torch.float64)
        summed = {"weber-l1": 3, "weber-ratio": 3}.get(name, 3**0.5 if "weber" in name else 1)
        colour = value_and_gradient(make(), prediction.expand(2, 3, 9, 8), target.expand(2, 3, 9, 8))
        grey = value_and_gradient(make(), prediction, target)
        assert_close(summed * grey[0], colour[0])
        assert_close(summed * grey[1], colour[1].sum(1, keepdim=True))

    @pytest.mark.one_backend
    def test_other_counts(self, make, name):
        pair = random_pair(8, 9, 3)
        if name in ANY_CHANNELS:
            with pytest.raises(ValueError, match=r"8 channels.*movedim"):
                make()(*pair)
            assert make()(*random_pair(8, 9, 6)) > 0
        else:
            with pytest.raises(ValueError, match=r"\(8, 9, 3\).*Permute"):
                make()(*pair)

    @pytest.mark.of_the_base
    def test_counts_must_match(self, make):
        with pytest.raises(ValueError, match=r"same channels.*expand"):
            make()(torch.rand(1, 8, 8), torch.rand(3, 8, 8))


class TestIndependence:
    def test_alone_and_in_a_batch(self, make):
        prediction, target = random_pair(8, 3, 17, 12)
        scores, gradients = value_and_gradient(make(), prediction, target)
        score, gradient = value_and_gradient(make(), prediction[5], target[5])
        assert_same(score, scores[5])
        assert_same(gradient, gradients[5], rtol=1e-3)

    @pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
    @pytest.mark.parametrize("spoiled", [[0], [1], [0, 1]])
    def test_a_bad_value_spoils_only_its_image(self, make, value, spoiled):
        pair = random_pair(8, 3, 9, 8)
        clean = value_and_gradient(make(), *pair)
        pair[0][0] = pair[1][0]
        for index in spoiled:
            pair[index][0, 1, 4, 4] = value
        scores, gradients = value_and_gradient(make(), *pair)
        assert not scores[0].isfinite()
        assert_close((scores[1:], gradients[1:]), (clean[0][1:], clean[1][1:]))


class TestZero:
    @pytest.mark.parametrize("broadcast", [False, True])
    def test_identical_pair_in_a_batch(self, make, broadcast):
        prediction, target = random_pair(9, 3, 19, 21)
        prediction[4] = target[4]
        target = target[4] if broadcast else target
        scores, gradients = value_and_gradient(make(), prediction, target)
        assert scores[4] == 0 and not gradients[4].any()
        assert (scores[:4] > 0).all()
        assert not make().distortion_map(prediction, target)[4].any()

    @pytest.mark.one_backend
    def test_no_epsilon_biases_small_errors(self, make):
        prediction, target = random_pair(3, 9, 8, dtype=torch.float64)
        small, smaller = (make()(target.lerp(prediction, step), target).item() for step in (1e-6, 1e-7))
        assert small / smaller in (pytest.approx(10, rel=1e-4), pytest.approx(100, rel=1e-4))


class TestGradients:
    def test_finite_on_flat_saturated_and_branch_point_images(self, make):
        knee_of_lab = 1.055 * 0.008856 ** (1 / 2.4) - 0.055
        colours = [[v] * 3 for v in (0, 1, 0.5, 0.04045, knee_of_lab, 1e-30)] + torch.eye(3).tolist()
        flat = torch.tensor(colours)[..., None, None].expand(-1, 3, 6, 7)
        images = torch.cat([flat, torch.rand(1, 3, 6, 7).round()])
        prediction, target = images[:, None].clone().requires_grad_(), images[None].clone().requires_grad_()
        metric = make()
        for result in (metric(prediction, target), metric.distortion_map(prediction, target)):
            gradients = torch.autograd.grad(result.sum(), [prediction, target, *metric.parameters()])
            assert (result >= 0).all() and all(gradient.isfinite().all() for gradient in gradients)

    @pytest.mark.parametrize("value", [-10, -0.3, 1.3, 10])
    def test_predictions_out_of_range_are_pulled_back(self, make, value):
        prediction, target = random_pair(3, 9, 8)
        prediction[:, 2:5, 2:5] = value + 0.01 * torch.rand(3, 3, 3)
        score, gradient = value_and_gradient(make(), prediction, target)
        assert gradient.isfinite().all() and gradient[:, 2:5, 2:5].all()
        assert score != make()(prediction.clamp(0, 1), target)

    @pytest.mark.parametrize("masked", [False, True])
    @pytest.mark.parametrize("trains_target", [False, True])
    @pytest.mark.parametrize("name", [name for name in METRICS if name != "aligned"])  # it holds its shift
    @pytest.mark.one_backend
    def test_first_and_second_derivatives(self, make, masked, trains_target):
        prediction, target = random_pair(2, 3, 5, 6, dtype=torch.float64)
        loss = partial(make(), mask=torch.rand(5, 6).round(decimals=1) if masked else None)
        pair = prediction.requires_grad_(), target[0].requires_grad_(trains_target)
        assert torch.autograd.gradcheck(loss, pair, fast_mode=True, atol=1e-7)
        assert torch.autograd.gradgradcheck(loss, pair, fast_mode=True)

    @pytest.mark.one_backend
    def test_function_transforms(self, make):
        prediction, target = random_pair(3, 3, 9, 8, dtype=torch.float64)
        metric, tangent = make(), torch.randn_like(prediction)
        scores, gradients = value_and_gradient(metric, prediction, target)
        assert_close(torch.func.vmap(metric)(prediction, target), scores)
        assert_close(torch.func.vmap(metric, (None, 0))(prediction[0], target), metric(prediction[0], target))
        assert_close(torch.func.vmap(torch.func.grad(metric))(prediction, target), gradients)
        slopes = torch.func.jvp(lambda y: metric(y, target), (prediction,), (tangent,))[1]
        assert_close(slopes, (gradients * tangent).sum((1, 2, 3)))

    @pytest.mark.parametrize(
        "name", [name for name in METRICS if name != "adaptive-own"]
    )  # torch cannot nest it
    @pytest.mark.one_backend
    def test_dual_tensors(self, make):
        prediction, target = random_pair(3, 9, 8, dtype=torch.float64)
        tangent = torch.randn_like(prediction)
        with forward_ad.dual_level():
            slope = forward_ad.unpack_dual(make()(forward_ad.make_dual(prediction, tangent), target)).tangent
        assert_close(slope, (value_and_gradient(make(), prediction, target)[1] * tangent).sum())

    @pytest.mark.parametrize("batch", [1, 6])
    def test_batched_and_repeated_backward(self, make, batch):
        prediction, target = random_pair(batch, 3, 5, 6, seed=1)
        loss = partial(make(), target=target)
        jacobian = partial(torch.autograd.functional.jacobian, loss, prediction)
        expected = jacobian()
        assert_same(jacobian(vectorize=True), expected)
        scores = loss(prediction.requires_grad_())
        backward = partial(torch.autograd.grad, scores, prediction, retain_graph=True)
        assert_same(torch.func.vmap(backward)(torch.eye(batch))[0], expected)

    @pytest.mark.one_backend
    def test_a_target_computed_from_the_prediction(self, make):
        image = random_pair(3, 5, 6, dtype=torch.float64)[0].requires_grad_()
        metric = make()
        expected = torch.func.grad(lambda y: metric(y, y.flip(-1)))(image)
        for create_graph in (False, True):
            assert_close(
                torch.autograd.grad(metric(image, image.flip(-1)), image, create_graph=create_graph)[0],
                expected,
            )


class TestPrecision:
    @pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
    def test_half_is_computed_in_float32(self, make, dtype):
        prediction, target = random_pair(6, 3, 9, 8, dtype=dtype)
        score, gradient = value_and_gradient(make(), prediction.float(), target.float())
        for other in (target, target.float()):
            assert_close(
                value_and_gradient(make(), prediction, other), (score, gradient.to(dtype)), rtol=0, atol=0
            )

    def test_autocast_changes_nothing(self, make):
        pair = random_pair(6, 3, 9, 8)
        with torch.autocast("cpu", torch.bfloat16):
            inside = value_and_gradient(make(), *pair)
        assert_close(inside, value_and_gradient(make(), *pair), rtol=0, atol=0)

    @pytest.mark.one_backend
    def test_casting_keeps_the_constants(self, make):
        pair = random_pair(3, 9, 8, dtype=torch.float64)
        assert torch.equal(make().bfloat16().half().double()(*pair), make()(*pair))
        assert make().half()(*pair).dtype == torch.float64


class TestRange:
    def test_integers_span_their_type(self, make):
        prediction, target = ((image * 255).to(torch.uint8) for image in random_pair(3, 9, 8))
        wide = (target.int() * 257).to(torch.uint16)
        expected = make()(prediction / 255, target / 255)
        for pair in ((prediction, target), (prediction / 255, target), (prediction, wide)):
            assert_close(make()(*pair), expected)
        assert make()(target, wide) == 0

    @pytest.mark.one_backend
    def test_a_given_range_holds_for_both(self, make):
        prediction, target = ((image * 100).round().double() for image in random_pair(3, 9, 8))
        expected = make()(prediction / 100, target / 100)
        assert_close(make(data_range=100)(prediction, target.to(torch.uint8)), expected)
        assert_close(make(data_range=(-50, 50))((prediction - 50).int(), target - 50), expected)

    @pytest.mark.one_backend
    def test_a_range_for_each_image(self, make):
        prediction, target = random_pair(2, 4, 3, 9, 8, dtype=torch.float64)
        low, width = torch.tensor([-5.0, 0, 7, 1]), torch.tensor([[1.0], [400]])
        expected, images = (
            make()(prediction, target),
            torch.stack([prediction, target]) * width[..., None, None, None],
        )
        assert_close(make(data_range=width)(*images), expected)
        assert_close(make()(*images, data_range=width[..., None, None, None]), expected)
        assert_close(make(data_range=(low, low + width))(*(images + low[:, None, None, None])), expected)

    @pytest.mark.one_backend
    def test_a_range_for_each_channel(self, make):
        pair = random_pair(3, 3, 9, 8, dtype=torch.float64)
        mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]]).double()[
            ..., None, None
        ]
        metric = make(data_range=(-mean / deviation, (1 - mean) / deviation))
        assert_close(metric(*((image - mean) / deviation for image in pair)), make()(*pair))


@pytest.mark.one_backend
class TestWrongRange:
    def test_it_is_refused_until_a_range_is_stated(self, make):
        prediction, target = random_pair(3, 8, 8)
        metric = make()
        for _ in range(2):
            with pytest.raises(ValueError, match="data_range"):
                metric(2 * prediction - 1, 2 * target - 1)
        assert_same(
            metric(2 * prediction - 1, 2 * target - 1, data_range=(-1, 1)), metric(prediction, target)
        )

    def test_a_black_batch_does_not_use_up_the_check(self, make):
        metric, (prediction, target) = make(), random_pair(3, 8, 8)
        metric(0 * prediction, 0 * target)
        with pytest.raises(ValueError, match="data_range"):
            metric(255 * prediction, 255 * target)


class TestDevice:
    @pytest.mark.one_backend
    def test_meta_forward_and_backward_stay_on_the_device(self, make, name):
        metric = make().to("meta") if name in LEARNABLE else make()
        prediction, target = (image.to("meta") for image in random_pair(2, 3, 9, 8))
        for mask in (None, target[:, :1]):
            value_and_gradient(metric, prediction, target, mask)
            with Operators() as operators:
                score, gradient = value_and_gradient(metric, prediction, target, mask)
            assert score.is_meta and gradient.is_meta
            assert operators.devices == {"meta"}

    @pytest.mark.parametrize("name", LEARNABLE)
    @pytest.mark.one_backend
    def test_weights_on_another_device_get_the_usual_error(self, make):
        with pytest.raises(RuntimeError, match="device"):
            make()(*(image.to("meta") for image in random_pair(2, 3, 9, 8)))

    @pytest.mark.parametrize("name", ["texture", "adaptive", "scielab"])
    def test_no_convolution_has_more_channels_than_apple_gpus_take(self, name, monkeypatch):
        counts, conv2d = [], torch.conv2d
        monkeypatch.setattr(
            torch.nn.functional, "conv2d", lambda x, *a, **k: counts.append(x.shape[1]) or conv2d(x, *a, **k)
        )
        METRICS[name]()(*torch.empty(2, 70_000, 3, 8, 8, device="meta"))
        assert 0 < max(counts) < 65_536

    @pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA tensors need a CUDA build")
    @pytest.mark.skipif(IS_OLD_TORCH, reason="its fake CUDA tensors ask for a driver")
    @pytest.mark.parametrize("name", FROZEN)
    @pytest.mark.one_backend
    def test_fake_cuda_needs_no_copy_from_the_host(self, make):
        metric = make()
        with FakeTensorMode():
            prediction, target = torch.empty(2, 2, 3, 9, 8, device="cuda").unbind()
            metric(prediction, target)
            with Operators() as operators:
                assert metric(prediction, target).device.type == "cuda"
        assert operators.devices == {"cuda"}
        assert metric(*random_pair(3, 9, 8)) > 0

    @pytest.mark.gpu
    @pytest.mark.filterwarnings("error::RuntimeWarning")  # which a fallback to the reference gives
    def test_a_gpu_agrees(self, make, name, backend):
        pair = random_pair(2, 3, 33, 47)
        with Operators() as operators:
            on_gpu = value_and_gradient(make().cuda(), *(image.cuda() for image in pair))
        if backend == "auto" and name not in WITHOUT_KERNEL and not name.startswith("weber"):
            assert any(str(call).startswith("torch_perceptual") for call in operators.calls)
        for actual, expected in zip(on_gpu, value_and_gradient(make(), *pair), strict=True):
            assert_same(actual.cpu(), expected, rtol=1e-3)


class TestCompile:
    @pytest.fixture(autouse=True)
    def fresh_compiler(self):
        torch.compiler.reset()

    def assert_agree(self, traced, eager, *arguments):
        for actual, expected in zip(
            value_and_gradient(traced, *arguments), value_and_gradient(eager, *arguments), strict=True
        ):
            assert_same(actual, expected, rtol=1e-3)

    @pytest.mark.parametrize(
        "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_VARIANTS)) for name in METRICS]
    )
    def test_one_graph(self, make):
        prediction, target = random_pair(2, 3, 9, 8)
        prediction[1] = target[1]
        compiled = torch.compile(make(), fullgraph=True, backend="aot_eager")
        self.assert_agree(compiled, make(), prediction, target, torch.rand(9, 8))

    @pytest.mark.parametrize(
        "name", ["texture", "nlpd-ycbcr", "adaptive", "weber", "weber-ratio", "cie94", "scielab"]
    )
    def test_functions_compile(self, name):
        compiled = torch.compile(twin_of(name), fullgraph=True, backend="eager")
        self.assert_agree(compiled, twin_of(name), *random_pair(3, 9, 8))

    def test_terms_compile(self):
        metric = tp.TextureNLPD()

        def reweighed(*pair):
            return sum(weight * term for weight, term in enumerate(metric.terms(*pair).values()))

        compiled = torch.compile(reweighed, fullgraph=True, backend="aot_eager")
        self.assert_agree(compiled, reweighed, *random_pair(2, 3, 9, 8))

    def test_the_default_compiler(self):
        """All in one graph, since each call of the C++ compiler takes seconds."""
        metrics = [
            tp.NLPD(color="ycbcr", levels=2),
            tp.AdaptiveDistortion(patch_size=3),
            tp.WeberDistance(),
            tp.TextureNLPD(preset="sharp_v2"),
        ]

        def losses(prediction, target):
            return torch.stack([metric(prediction, target).log() for metric in metrics])

        self.assert_agree(torch.compile(losses, fullgraph=True), losses, *random_pair(2, 3, 9, 8))

    @tp.backend("reference")
    def test_the_default_compiler_on_the_reference(self):
        """This compiler checks memory layouts, and the reference's pyramid is channels-last."""
        metric = tp.NLPD(color="ycbcr", levels=2)
        self.assert_agree(torch.compile(metric, fullgraph=True), metric, *random_pair(2, 3, 9, 8))

    @pytest.mark.parametrize(
        "name",  # tracing six levels of the reference with symbols takes a minute
        [
            pytest.param("texture", marks=pytest.mark.one_backend),
            "nlpd-ycbcr",
            "adaptive-learnable",
            "weber",
            "scielab",
        ],
    )
    def test_dynamic_shapes(self, make):
        compiled = torch.compile(make(), fullgraph=True, dynamic=True, backend="eager")
        for shape in ((2, 3, 12, 14), (4, 3, 16, 18)):
            self.assert_agree(compiled, make(), *random_pair(*shape))

    @pytest.mark.parametrize("name", ["adaptive"])
    @pytest.mark.parametrize("kind", ["Image", "own"])
    def test_a_subclass_as_target(self, make, kind):
        prediction, target = random_pair(2, 3, 9, 8)
        compiled = torch.compile(make(), backend="eager")
        assert_same(compiled(prediction, SUBCLASSES[kind](target)), make()(prediction, target))

    def test_one_tensor_as_both_images(self):
        image = random_pair(3, 9, 8)[0].requires_grad_()
        score = torch.compile(tp.WeberDistance(), fullgraph=True, backend="eager")(image, image)
        assert score == 0 and not torch.autograd.grad(score, image)[0].any()

    @pytest.mark.one_backend  # an export always holds the reference
    def test_export(self, make, name):
        if IS_OLD_TORCH and name == "adaptive-own":
            pytest.skip("it cannot export the jvp of a user's space")
        pair = random_pair(2, 3, 9, 8)
        self.assert_agree(
            torch.export.export(make(), random_pair(2, 3, 9, 8, seed=1)).module(), make(), *pair
        )


def operations(function, *arguments):
    with Operators() as operators:
        function(*arguments)
    return [str(call) for call in operators.calls if "view" not in str(call)]


class Tagged(torch.Tensor):
    pass


def monai_batch(images):
    from monai.data import DataLoader, MetaTensor

    return next(iter(DataLoader([MetaTensor(image) for image in images], batch_size=len(images))))


SUBCLASSES = {
    "MONAI": monai_batch,
    "Image": tv_tensors.Image,
    "Video": tv_tensors.Video,
    "own": lambda batch: batch.as_subclass(Tagged),
}


class TestLoops:
    @pytest.mark.parametrize("kind", SUBCLASSES)
    def test_subclasses_are_as_plain_tensors(self, make, kind):
        plain = *random_pair(2, 3, 9, 8), torch.rand(2, 1, 9, 8)
        given, gain, metric = [SUBCLASSES[kind](x) for x in plain], torch.ones(1, requires_grad=True), make()
        found = [metric(gain * y, x, w, data_range=x.amax((1, 2, 3)) + 1) for y, x, w in (given, plain)]
        assert type(found[0]) is torch.Tensor and torch.equal(*found)
        assert torch.equal(*(torch.autograd.grad(scores.sum(), gain)[0] for scores in found))
        assert torch.equal(metric.distortion_map(*given[:2]), metric.distortion_map(*plain[:2]))

    @pytest.mark.parametrize("leading", [(), (2,), (2, 2)])
    def test_the_result_may_be_changed_in_place(self, make, leading):
        pair, metric = random_pair(*leading, 3, 5, 6), make()
        doubled = value_and_gradient(lambda *given: metric(*given).mul_(2), *pair)
        assert_same(doubled[1], 2 * value_and_gradient(metric, *pair)[1])

    @pytest.mark.parametrize("saves", ["nothing", "products", "all but allocations"])
    def test_checkpointing_from_the_first_call(self, make, saves, monkeypatch):
        monkeypatch.setattr("torch_perceptual.ops.constants._cache", {})
        pair, metric = random_pair(2, 3, 5, 6), make()

        def step(prediction, target):
            return (metric(prediction, target)[None] @ torch.ones(2, 2)).sin()

        def policy(_, operator, *__, **___):
            is_saved = "empty" not in str(operator) if "all" in saves else "mm" in str(operator)
            return checkpoint.CheckpointPolicy(0 if is_saved else 3)

        contexts = (
            {}
            if saves == "nothing"
            else {"context_fn": partial(checkpoint.create_selective_checkpoint_contexts, policy)}
        )
        found = value_and_gradient(
            partial(checkpoint.checkpoint, step, use_reentrant=False, **contexts), *pair
        )
        assert_same(found[1], value_and_gradient(step, *pair)[1])

    def test_the_first_call_looks_like_any_other(self, make, monkeypatch):
        monkeypatch.setattr("torch_perceptual.ops.constants._cache", {})
        arguments = make(), *random_pair(2, 3, 5, 6), torch.rand(5, 6)
        assert operations(*arguments) == operations(*arguments)

    def test_nothing_is_read_or_copied_during_graph_capture(self, make, monkeypatch):
        pair = random_pair(2, 3, 5, 6)
        expected, metric = make()(pair[0], 9 * pair[1], data_range=9), make()
        monkeypatch.setattr("torch_perceptual.ops.constants._cache", {})
        for module in ("ops.modes", "ops.constants"):
            monkeypatch.setattr(f"torch_perceptual.{module}.is_capturing", lambda _: True)
        monkeypatch.setattr(torch, "tensor", None)
        assert torch.equal(metric(pair[0], 9 * pair[1], data_range=9), expected)
        metric(pair[0], 9 * pair[1])  # it would raise, if it looked

    @pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs timers")
    @pytest.mark.one_backend
    @pytest.mark.parametrize(
        "name", [name for name in METRICS if name != "adaptive-own"]
    )  # torch's jvp breaks
    def test_no_interrupt_is_lost(self, make, press_ctrl_c):
        pair, metric, threads = random_pair(3, 3, 128, 128), make(), torch.get_num_threads()
        expected = value_and_gradient(metric, *pair)
        before = signal.signal(signal.SIGALRM, press_ctrl_c)
        torch.set_num_threads(2)
        gc.disable()  # Python drops an interrupt that lands in the clean-up of other tests' garbage
        try:
            for delay in torch.linspace(1e-4, 4e-3, 12).tolist():
                with pytest.raises(KeyboardInterrupt):
                    signal.setitimer(signal.ITIMER_REAL, delay)
                    while signal.getitimer(signal.ITIMER_REAL)[0]:
                        value_and_gradient(metric, *pair)
                    time.sleep(1)
            assert_close(value_and_gradient(metric, *pair), expected)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)  # after a failure, a running timer would kill the process
            gc.enable()
            signal.signal(signal.SIGALRM, before)
            torch.set_num_threads(threads)


class TestState:
    @pytest.mark.parametrize("name", FROZEN)
    @pytest.mark.one_backend
    def test_a_frozen_loss_is_invisible(self, make):
        metric = make()
        metric(*random_pair(3, 8, 8))
        assert not list(metric.parameters()) and not list(metric.buffers()) and not metric.state_dict()

    def test_copies(self, make):
        pair, metric = random_pair(3, 8, 8), make()
        expected = value_and_gradient(metric, *pair)
        for duplicate in (copy.deepcopy(metric), pickle.loads(pickle.dumps(metric))):
            assert_close(value_and_gradient(duplicate, *pair), expected, rtol=0, atol=0)

    def test_no_graph_is_kept(self, make):
        prediction, target = random_pair(3, 8, 8)
        metric, alive = make(), weakref.ref(prediction)
        metric(prediction.requires_grad_(), target)
        gc.disable()
        try:
            del prediction
            assert alive() is None
        finally:
            gc.enable()

    def test_training_after_inference_mode(self, make, monkeypatch):
        monkeypatch.setattr("torch_perceptual.ops.constants._cache", {})
        pair, metric = random_pair(6, 3, 8, 8), make()
        with torch.inference_mode():
            expected = metric(pair[0].clone(), pair[1].clone())
        score, gradient = value_and_gradient(metric, pair[0], pair[1].requires_grad_())
        assert_close(score, expected)
        assert gradient.any()


@pytest.mark.parametrize("name", LEARNABLE)
class TestLearnable:
    @pytest.mark.one_backend
    def test_starts_at_the_published_values(self, make):
        pair = random_pair(3, 9, 8, dtype=torch.float64)
        assert_close(make()(*pair), make(learnable=False)(*pair), rtol=1e-13, atol=0)

    @pytest.mark.parametrize("batch", [1, 6])
    def test_gradients_of_the_weights(self, make, batch):
        pair, metric = random_pair(batch, 3, 9, 8), make(reduction="sum")
        weights = dict(metric.named_parameters())
        doubles = tuple(image.double() for image in pair)
        expected = torch.func.grad(lambda w: torch.func.functional_call(metric, w, doubles))(weights)
        for actual, key in zip(
            torch.autograd.grad(metric(*pair), list(weights.values())), weights, strict=True
        ):
            assert expected[key].any()
            assert_same(actual, expected[key], rtol=1e-3)

    @pytest.mark.parametrize("step", [-1e30, -1e3, -1, 1, 1e3, 1e30])
    def test_any_step_leaves_valid_weights(self, make, step):
        metric = make()
        for weight in metric.parameters():
            weight.data += step
        score, gradient = value_and_gradient(metric, *random_pair(3, 9, 8))
        assert 0 <= score < torch.inf and gradient.isfinite().all()
        metric._rebuilt(learnable=False)  # the constructor refuses invalid weights


class TestMask:
    @pytest.mark.parametrize(
        "mask", [torch.ones(2, 1, 9, 8), torch.ones(9, 8, dtype=torch.bool), torch.tensor(3.0)]
    )
    @pytest.mark.one_backend
    def test_a_uniform_mask_changes_nothing(self, make, mask):
        pair = random_pair(2, 3, 9, 8, dtype=torch.float64)
        assert_close(value_and_gradient(make(), *pair, mask), value_and_gradient(make(), *pair))

    def test_it_may_be_repeated_over_the_channels(self, make):
        pair, mask = random_pair(2, 3, 9, 8), torch.rand(2, 1, 9, 8)
        assert torch.equal(make()(*pair, mask.repeat(1, 3, 1, 1)), make()(*pair, mask))
        with pytest.raises(ValueError, match="same in every channel"):
            make()(*pair, torch.rand(2, 3, 9, 8))

    def test_hidden_pixels_do_not_count(self, make):
        prediction, target = random_pair(3, 9, 8)
        mask = torch.rand(9, 8)
        mask[:, :3] = target[..., :2] = 0
        expected = value_and_gradient(make(), prediction, target, mask)
        prediction[..., :3], target[..., 0], target[..., 1] = torch.nan, torch.nan, torch.inf
        score, gradient = value_and_gradient(make(), prediction, target, mask)
        assert_close((score, gradient), expected, rtol=0, atol=0)
        assert score > 0 and not gradient[..., :3].any()

    def test_an_empty_mask_scores_zero(self, make):
        mask = torch.tensor([False, True]).reshape(2, 1, 1, 1)
        scores, gradients = value_and_gradient(make(), *random_pair(2, 3, 9, 8), mask)
        assert scores[0] == 0 and scores[1] > 0 and not gradients[0].any()

    def test_weights_that_fade_to_nothing(self, make):
        mask = torch.exp(-(torch.arange(120.0)))
        score, gradient = value_and_gradient(make(), *random_pair(3, 4, 120), mask)
        assert score > 0 and gradient.isfinite().all()

    @pytest.mark.one_backend
    def test_negative_weights_are_never_silent(self, make):
        pair, mask, metric = random_pair(3, 9, 8), torch.rand(9, 8) - 0.1, make()
        with pytest.raises(ValueError, match="negative"):
            metric(*pair, mask)
        metric(*pair)
        assert metric(*pair, mask).isnan()


class TestErrors:
    @pytest.mark.parametrize(
        "options",
        [
            {"reduction": "avg"},
            {"data_range": 0},
            {"data_range": (1, 0)},
            {"data_range": "255"},
            {"data_range": torch.tensor([1, 0])},
        ],
    )
    @pytest.mark.of_the_base
    def test_bad_shared_options(self, make, options):
        with pytest.raises((ValueError, TypeError), match=f"{next(iter(options))}.*got"):
            make(**options)

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            (
                {"prediction": torch.rand(2, 3, 8, 8).numpy()},
                "prediction must be a torch.Tensor; got ndarray",
            ),
            ({"target": torch.rand(8, 8)}, r"\(\*, C, H, W\).*got \(8, 8\)"),
            ({"target": torch.rand(2, 3, 0, 8)}, "≥ 1"),
            ({"target": torch.rand(2, 3, 8, 1)}, r"\(2, 3, 8, 8\) and target \(2, 3, 8, 1\)"),
            ({"target": torch.rand(3, 3, 8, 8)}, "broadcast"),
            ({"target": torch.rand(2, 3, 8, 8, device="meta")}, "cpu and meta"),
            ({"target": torch.ones(2, 3, 8, 8, dtype=torch.int64)}, "int64.*data_range"),
            ({"target": torch.ones(2, 3, 8, 8, dtype=torch.bool)}, "bool"),
            ({"mask": torch.ones(2, 8, 8)}, r"\(2, 1, 8, 8\); got \(2, 8, 8\)"),
            ({"mask": 1.0}, "mask must be a torch.Tensor"),
        ],
    )
    @pytest.mark.of_the_base
    def test_bad_tensors(self, make, change, message):
        prediction, target = random_pair(2, 3, 8, 8)
        with pytest.raises((ValueError, TypeError), match=message):
            make()(**{"prediction": prediction, "target": target, **change})

    @pytest.mark.parametrize(
        ("kind", "options"),
        [
            (tp.NLPD, {"levels": 0}),
            (tp.NLPD, {"levels": 2.5}),
            (tp.NLPD, {"color": "rgb"}),
            (tp.NLPD, {"normalize": "no"}),
            (tp.NLPD, {"sigmas": [0.1]}),
            (tp.NLPD, {"neighbor_weights": -torch.ones(6, 5, 5)}),
            (tp.NLPD, {"preset": "best"}),
            (tp.NLPD, {"divisor": "mine"}),
            (tp.NLPD, {"levels": 10**6}),
            (tp.AdaptiveDistortion, {"patch_size": 10**9 + 1}),
            (tp.SCIELAB, {"samples_per_degree": 1e4}),
            (tp.NLPD, {"level_exponent": 0}),
            (tp.NLPD, {"chroma_weight": [0.1, 0.2]}),
            (tp.NLPD, {"contrast_weight": 1}),
            (tp.TextureNLPD, {"preset": "tuned_v1"}),
            (tp.TextureNLPD, {"texture_weight": -1}),
            (tp.TextureNLPD, {"mse_weight": "10"}),
            (tp.TextureNLPD, {"band_weights": [1] * 6}),
            (tp.TextureNLPD, {"band_sigmas": [0.01]}),
            (tp.TextureNLPD, {"block_power": 3}),
            (tp.TextureNLPD, {"level_weights": [1, 2]}),
            (tp.DisplayNLPD, {"transfer": "hlg"}),
            (tp.DisplayNLPD, {"peak": 4}),
            (tp.DisplayNLPD, {"data_range": 255, "transfer": "linear"}),
            (tp.AdaptiveDistortion, {"patch_size": 4}),
            (tp.AdaptiveDistortion, {"tolerance": float("nan")}),
            (tp.AdaptiveDistortion, {"space": "hsv"}),
            (tp.AdaptiveDistortion, {"invariances": [inv.Intensity]}),
            (tp.WeberDistance, {"p": 3}),
            (tp.WeberDistance, {"offset": -0.1}),
            (tp.WeberDistance, {"channel_weights": [1, -1]}),
            (tp.WeberDistance, {"exponent": [1, 1], "channel_weights": [1, 1, 1]}),
            (tp.WeberDistance, {"measure": "log"}),
            (tp.WeberRatio, {"offset": float("inf")}),
            (tp.DeltaE, {"formula": "cmc"}),
            (tp.SCIELAB, {"samples_per_degree": 0}),
            (inv.Intensity, {"tolerance": 0}),
            (inv.HorizontalShift, {"step": 0}),
            (inv.VerticalShift, {"step": 0.5}),
        ],
    )
    def test_bad_options_fail_at_construction(self, kind, options):
        with pytest.raises((ValueError, TypeError), match=f"{next(iter(options))}.*got"):
            kind(**options)
