import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import color

import torch_perceptual as tp
from tests.images import photograph, value_and_gradient
from torch_perceptual.ops import opponent_blur

FORMULAS = {"cie76": color.deltaE_cie76, "cie94": color.deltaE_ciede94, "ciede2000": color.deltaE_ciede2000}


@pytest.mark.parametrize("formula", FORMULAS)
def test_delta_e_equals_scikit_image(formula):
    colours = torch.cat([torch.rand(3, 60), 0.05 * torch.rand(3, 10), torch.rand(1, 5).expand(3, 5)], 1)
    colours = torch.cat([colours, torch.zeros(3, 1), torch.ones(3, 1), torch.eye(3)], 1).double()
    prediction, target = torch.broadcast_tensors(colours[:, None], colours[..., None])
    expected = FORMULAS[formula](
        *(color.rgb2lab(image.permute(1, 2, 0).numpy()) for image in (target, prediction))
    )
    np.fill_diagonal(expected, 0)  # for identical colours, its ΔE 1994 is the root of a rounding error
    np.testing.assert_allclose(
        tp.DeltaE(formula=formula).distortion_map(prediction, target), expected, rtol=1e-6
    )


@pytest.mark.parametrize("formula", FORMULAS)
def test_identical_pixels_in_a_different_image_get_no_gradient(formula):
    target = photograph()[:, 300:340, 300:340]
    prediction = torch.cat([target[:, :20], 1 - target[:, 20:]], 1)
    gradient = value_and_gradient(tp.DeltaE(formula=formula), prediction, target)[1]
    assert gradient.isfinite().all() and gradient[:, 20:].any() and not gradient[:, :20].any()


@pytest.mark.parametrize(
    ("size", "samples_per_degree"), [((1, 1), 23), ((3, 5), 72), ((9, 4), 30.5), ((6, 6), 300)]
)
def test_scielab_equals_a_literal_version_on_images_smaller_than_its_filters(size, samples_per_degree):
    step = int(np.ceil(224 / samples_per_degree))
    fine = step * samples_per_degree
    n = np.arange(1 - np.ceil(fine / 2), np.ceil(fine / 2))

    def lab(image):
        planes = color.rgb2xyz(image) @ np.transpose(opponent_blur._OPPONENT)
        blurred = np.zeros_like(planes)
        for plane, width, weight in opponent_blur._GAUSSIANS:
            gaussian = np.exp(-4 * np.log(2) * (n / (width * fine - 1)) ** 2)
            triangle = 1 - abs(np.arange(-step, step + 1)) / step
            taps = np.convolve(gaussian / gaussian.sum(), triangle, "same")[n % step == 0]
            radius = len(taps) // 2
            padded = np.pad(planes[..., plane], radius, mode="symmetric")
            filtered = ndimage.correlate1d(ndimage.correlate1d(padded, taps, 0), taps, 1)
            blurred[..., plane] += weight * filtered[radius:-radius, radius:-radius]
        return color.xyz2lab(blurred @ np.linalg.inv(opponent_blur._OPPONENT).T)

    pair = np.random.default_rng(0).random((2, *size, 3))
    actual = tp.SCIELAB(samples_per_degree=samples_per_degree).distortion_map(
        *torch.from_numpy(pair).movedim(-1, 1)
    )
    np.testing.assert_allclose(actual, color.deltaE_cie76(*map(lab, pair)), rtol=1e-9)
