import itertools

import kornia
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_perceptual as tp
from tests.images import formula_pair, photograph, random_pair
from torch_perceptual import invariances as inv
from torch_perceptual.ops.colour import LabJacobian, srgb_to_xyz, xyz_to_lab
from torch_perceptual.ops.opponent_blur import gaussian_taps, opponent_blur

BUILT_IN = [
    inv.Intensity(),
    inv.HorizontalShift(),
    inv.VerticalShift(),
    inv.WhiteBalance(),
    inv.Brightness(),
    inv.Contrast(),
    inv.Gamma(),
]
ROTATION = inv.Transform(lambda x, angle: kornia.geometry.rotate(x, x.new_full((len(x),), angle)), 1, 96)
seeds = st.integers(0, 2**31)


def kornia_jacobians(image):
    """`(H, W, 3, 3)`, by autograd."""
    pixels = image.flatten(1).T
    jacobian = torch.func.jacrev(lambda pixel: kornia.color.rgb_to_lab(pixel[:, None, None]).flatten())
    return torch.stack([jacobian(pixel) for pixel in pixels]).unflatten(0, image.shape[1:])


def test_the_jacobian_equals_autograd_through_kornia():
    # Below -0.055, the gradient of kornia 0.8 is NaN.
    image = torch.cat(
        [1.35 * torch.rand(3, 4, 9) - 0.05, 0.1 * torch.rand(3, 4, 9), torch.zeros(3, 1, 9)], 1
    ).double()
    columns = LabJacobian(image)(torch.eye(3, dtype=torch.float64)[..., None, None].expand(3, *image.shape))
    assert_close(columns.permute(2, 3, 1, 0), kornia_jacobians(image), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("dark", [False, True])
def test_the_map_equals_a_literal_equation_3(dark):
    y, x = formula_pair(7, 9, dark)
    jacobians = kornia_jacobians(x)
    padded = torch.cat([x[..., :1], x, x[..., -1:]], -1)
    expected = torch.zeros(7, 9, dtype=torch.float64)
    for i, j in itertools.product(range(7), range(9)):
        patch = slice(max(i - 2, 0), i + 3), slice(max(j - 2, 0), j + 3)
        jacobian = torch.block_diag(*jacobians[patch].flatten(0, 1))
        count = len(jacobian) // 3
        error, *adaptive = (
            v.permute(1, 2, 0)[patch].flatten() for v in (y - x, x, (padded[..., 2:] - padded[..., :-2]) / 2)
        )
        units = [v / ((jacobian @ v).square().sum() + 1e-6 * count).sqrt() for v in adaptive]
        basis = torch.cat([torch.stack(units, 1), jacobian.inverse()], 1)
        inverse_weights = torch.tensor([24.0, 96.0] + [12.0] * len(jacobian), dtype=torch.float64).diag()
        scaled = basis @ inverse_weights
        expected[i, j] = (scaled.T @ torch.linalg.solve(scaled @ scaled.T, error)).square().sum() / count
    assert_close(tp.AdaptiveDistortion(patch_size=5).distortion_map(y, x), expected, rtol=1e-9, atol=0)


@given(st.lists(st.sampled_from(BUILT_IN), max_size=3), st.sampled_from(BUILT_IN), seeds)
def test_adding_an_invariance_never_raises_the_distortion(invariances, added, seed):
    pair = random_pair(3, 8, 9, seed=seed, dtype=torch.float64)
    fewer, more = (
        tp.AdaptiveDistortion(invariances=i, patch_size=3) for i in (invariances, [added, *invariances])
    )
    assert (more.distortion_map(*pair) <= fewer.distortion_map(*pair) + 1e-12).all()


@given(st.floats(-20, 20), seeds)
def test_it_is_quadratic_in_the_error(factor, seed):
    y, x = random_pair(3, 8, 9, seed=seed, dtype=torch.float64)
    metric = tp.AdaptiveDistortion()
    assert_close(metric(x + factor * (y - x), x), factor**2 * metric(y, x), rtol=1e-9, atol=1e-14)


def test_its_curvature_does_not_vanish_at_the_target():
    y, x = random_pair(3, 8, 9, dtype=torch.float64)
    metric = tp.AdaptiveDistortion()
    product = torch.autograd.functional.vhp(lambda image: metric(image, x), x, y - x)[1]
    assert_close((product * (y - x)).sum() / 2, metric(y, x))


@pytest.mark.parametrize(
    "invariance",
    [*BUILT_IN, inv.HorizontalShift(step=-2, tolerance=36), ROTATION],
    ids=lambda invariance: type(invariance).__name__,
)
def test_an_error_along_a_direction_is_forgiven_and_noise_is_not(invariance):
    x = formula_pair(32, 32)[1]
    strict, forgiving = (tp.AdaptiveDistortion(invariances=i) for i in ([], [invariance]))
    for direction in invariance.directions(x):
        ratio = strict(x + 0.1 * direction, x) / forgiving(x + 0.1 * direction, x)
        # Two directions of one invariance overlap, and so help each other.
        expected = 1 + (invariance.tolerance / 12) ** 2
        assert (
            expected * (1 - 1e-4)
            <= ratio
            <= expected * (1.1 if isinstance(invariance, inv.WhiteBalance) else 1)
        )
    noisy = x + 0.02 * torch.randn_like(x)
    assert 1 <= strict(noisy, x) / forgiving(noisy, x) < 1.03


def test_a_step_is_the_difference_to_that_neighbour():
    row = torch.tensor([0.0, 1, 4, 9]).expand(3, 1, 4)
    for step, expected in {2: [4, 8, 5, 0], -1: [0, -1, -3, -5], 9: [9, 8, 5, 0]}.items():
        assert inv.HorizontalShift(step=step).directions(row)[0][0, 0].tolist() == expected
        assert inv.VerticalShift(step=step).directions(row.mT)[0][0, :, 0].tolist() == expected


@pytest.mark.parametrize("tolerance", [24, 96, 1000])
def test_parallel_directions_stay_accurate_in_float32(tolerance):
    x = photograph()[:, 100:148, 200:248]
    y = 1.05 * x + 0.01 * torch.randn_like(x)
    nearly = inv.Transform(lambda image, amount: image + amount * (image + 1e-4 * image**2), 1, tolerance)
    metric = tp.AdaptiveDistortion(invariances=[inv.Intensity(tolerance)] * 3 + [nearly, *BUILT_IN])
    assert_close(metric(y, x).double(), metric(y.double(), x.double()), rtol=1e-4, atol=0)


def test_a_repeated_direction_forgives_more():
    x = formula_pair(16, 16)[1]
    twice = tp.AdaptiveDistortion(invariances=[inv.Intensity()] * 2)(1.1 * x, x)
    assert tp.AdaptiveDistortion(invariances=[])(1.1 * x, x) / twice == pytest.approx(1 + 2 * 4)


def own_space(image):
    return kornia.filters.box_blur(image, 3)[:, :2].square()


@pytest.mark.parametrize(
    ("space", "function"),
    [
        ("cielab", kornia.color.rgb_to_lab),
        ("srgb", lambda image: 100 * image / 3**0.5),
        (
            "scielab",
            lambda image: xyz_to_lab(opponent_blur(srgb_to_xyz(image), image.new_tensor(gaussian_taps(23)))),
        ),
        (kornia.color.rgb_to_luv, kornia.color.rgb_to_luv),
        (own_space, own_space),
    ],
)
def test_small_errors_tend_to_the_distance_in_the_space(space, function):
    y, x = random_pair(2, 3, 12, 13, dtype=torch.float64)
    y = x.lerp(y, 1e-5)
    expected = (function(y) - function(x)).square().sum(1).mean()
    actual = 144 * tp.AdaptiveDistortion(invariances=[], patch_size=1, space=space)(y, x)
    assert_close(actual, expected, rtol=1e-5, atol=0)


def test_functions_that_change_the_size_get_a_clear_error():
    pair = random_pair(3, 8, 8)
    with pytest.raises(ValueError, match=r"space must return shape \(1, 3, 8, 8\).*got \(1, 3, 4, 8\)"):
        tp.AdaptiveDistortion(space=lambda image: image[:, :, ::2])(*pair)
    with pytest.raises(ValueError, match="Transform's function must return"):
        tp.AdaptiveDistortion(invariances=[inv.Transform(lambda image, _: image[:, :1], 1, 24)])(*pair)


def test_an_explanation_adds_up():
    y, x = random_pair(2, 3, 12, 13, dtype=torch.float64)
    invariances = [inv.Intensity(), inv.WhiteBalance()]
    explanation = tp.AdaptiveDistortion(invariances=invariances).explain(y, x)
    none, first, both = (
        tp.AdaptiveDistortion(invariances=invariances[:n]).distortion_map(y, x) for n in range(3)
    )
    assert explanation.names == ("Intensity", "WhiteBalance", "WhiteBalance")
    assert_close((explanation.total, explanation.structural), (none, both))
    assert_close(explanation.absorbed[:, 0], none - first)
    assert_close(explanation.absorbed[:, 1:].sum(1), first - both)
    assert (explanation.absorbed >= 0).all()


def test_calibration_reaches_the_wanted_jnds():
    x = random_pair(2, 3, 4, 5, dtype=torch.float64)[1]
    scaled = tp.calibration.scale_to_jnds(torch.randn_like(x), x, 18)
    for image, distortion in zip(x, scaled, strict=True):
        in_lab = torch.einsum("hwij,jhw->hwi", kornia_jacobians(image), distortion)
        assert in_lab.norm(dim=-1).mean() == pytest.approx(18)
    with pytest.raises(ValueError, match="zero everywhere"):
        tp.calibration.scale_to_jnds(torch.zeros_like(x), x, 18)


@pytest.mark.parametrize("shapes", [((3,), (3,)), ((3,), (1,)), ((2, 2), (2, 2)), ((), ())])
@pytest.mark.parametrize("learnable", [False, True])
def test_the_mean_and_its_derivatives_equal_the_references(shapes, learnable):
    y, x = (torch.rand(*leading, 3, 9, 12) for leading in shapes)
    metric, mask = tp.AdaptiveDistortion(tolerance=7, learnable=learnable), torch.rand(1, 9, 12)
    sources = [y.requires_grad_(), *metric.parameters()]

    def results(weight):
        score = metric(y, x, weight)
        first = torch.autograd.grad(3 * score, sources, retain_graph=True)
        slope = torch.autograd.grad(score, y, create_graph=True)[0]
        return score, *first, torch.autograd.grad(slope.square().sum(), y)[0]

    for weight in (None, mask):
        with tp.backend("reference"):
            expected = results(weight)
        for found, right in zip(results(weight), expected, strict=True):
            assert found.shape == right.shape and (found - right).abs().max() < 1e-4 * right.abs().max()


def test_a_subclass_that_scores_otherwise_is_obeyed():
    class Doubled(tp.AdaptiveDistortion):
        def score_images(self, prediction, target, weight):
            return 2 * super().score_images(prediction, target, weight)

    pair = torch.rand(2, 2, 3, 8, 8)
    assert Doubled()(*pair).item() == pytest.approx(2 * tp.AdaptiveDistortion()(*pair).item(), rel=1e-5)
