import weakref

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

import torch_perceptual as tp
from tests.images import photograph, value_and_gradient, write_image
from tests.losses.test_nlpd import literal_bands
from torch_perceptual.evaluation import trial


def test_the_fit_equals_one_least_squares_problem_over_all_patches():
    images = [photograph(name)[1:2, 100:160, 150:220].double() for name in ("astronaut", "coffee")]
    metric = tp.fit(images, levels=3, purpose="scoring")
    for level, bands in enumerate(
        zip(*(literal_bands(image[0].numpy(), 3) for image in images), strict=True)
    ):
        sigma = abs(np.array(bands)).mean()
        patches = np.lib.stride_tricks.sliding_window_view(abs(np.array(bands)), (5, 5), (1, 2)).reshape(
            -1, 25
        )
        weights = nnls(np.delete(patches, 12, 1), patches[:, 12] - sigma)[0]
        assert metric.sigmas[level] == pytest.approx(sigma, rel=1e-12)
        np.testing.assert_allclose(
            np.ravel(metric.neighbor_weights[level]), np.insert(weights, 12, 0), atol=1e-6
        )


def test_it_streams():
    alive = []

    def images():
        for _ in range(5):
            assert sum(image() is not None for image in alive) <= 1
            alive.append(weakref.ref(image := torch.rand(1, 20, 20)))
            yield image

    tp.fit(images(), levels=1, trial=False)
    assert len(alive) == 5


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ([torch.rand(1, 64, 64)], "too small: level 4 .* at most 3 levels"),
        ([torch.full((3, 512, 512), 0.4)], "too flat"),
        ([torch.full((1, 64, 64), torch.nan)], "NaN"),
        ([], "no images"),
    ],
)
def test_useless_images_are_called_so(images, message):
    with pytest.raises(ValueError, match=message):
        tp.fit(images)


def test_the_command_saves_a_frozen_metric_despite_a_bad_file(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(trial, "_STEPS", 5)
    image = write_image(tmp_path / "images/a.png", photograph()[:, :128, 128:256])
    (tmp_path / "images/b.png").touch()
    result = cli("fit", "images", "-o", "weights.json", "--levels", 3, "--plot", "weights.png")
    assert result.exit_code == 1 and "b.png: the file is empty" in result.stderr and "mutual" in result.stderr
    assert tp.load("weights.json").sigmas == pytest.approx(tp.fit([image], levels=3).sigmas)
    assert not tp.load("weights.json").state_dict()


def test_mutual_information_of_known_images():
    noise = torch.rand(600, 600)
    assert tp.mutual_information(noise, size=3).nanmean() < 0.005
    stripes = tp.mutual_information(noise[:, :1].expand(600, 600), size=3, bins=8)
    assert stripes[1, [0, 2]].tolist() == pytest.approx([3, 3], abs=1e-3) and stripes[0, 1] < 0.1


def test_each_stage_removes_redundancy():
    stages = tp.NLPD(levels=1, normalize=False), tp.NLPD(normalize=False), tp.NLPD()
    pixels, band, normalized = (tp.mutual_information(m.pyramid(photograph())[0]).nanmean() for m in stages)
    assert pixels > band > normalized


def test_a_default_device_is_not_where_the_sums_go():
    images = [torch.rand(1, 40, 40)]
    expected = tp.fit(images, levels=2, trial=False), tp.mutual_information(images)
    with torch.device("meta"):
        assert tp.fit(images, levels=2, trial=False).sigmas == expected[0].sigmas
        assert tp.mutual_information(images).nanmean() == expected[1].nanmean()


def test_the_purpose_changes_the_form_and_not_the_fitted_numbers():
    clean = photograph()[None, :, 100:228, 100:228]
    loss, measure = (tp.fit([clean], levels=4, purpose=p, trial=False) for p in ("training", "scoring"))
    assert loss.sigmas == measure.sigmas and (measure.divisor, measure.color, measure.nlpd_weight) == (
        "own",
        "luma",
        1,
    )
    noisy = clean + 0.03 * torch.randn_like(clean)
    lengths = [value_and_gradient(each, noisy, clean)[1].norm().item() for each in (loss, tp.NLPD(levels=4))]
    assert loss.divisor == "target" and lengths[0] == pytest.approx(lengths[1], rel=0.3)


def test_twelve_bits_in_a_file_of_sixteen_need_their_range(tmp_path):
    codes = (4095 * photograph()[1, :96, :96]).round()
    np.save(tmp_path / "a.npy", codes.numpy().astype(np.uint16))
    for images in (tmp_path, [codes[None]]):
        with pytest.raises(ValueError, match="--data-range"):
            tp.fit(images, levels=2)
        found = tp.fit(images, levels=2, purpose="scoring", data_range=4095).sigmas
        assert found == pytest.approx(
            tp.fit([codes[None] / 4095], levels=2, purpose="scoring").sigmas, rel=1e-4
        )


def test_texture_nlpd_treats_dim_images_as_it_treats_brighter_ones():
    clean = photograph()[None, :, 100:228, 100:228] / 3
    noisy = clean + 0.02 * torch.randn_like(clean)

    def balance(loss, light):
        terms = loss.terms(light * noisy, light * clean)
        return [(terms[name] / terms["nlpd"]).item() for name in ("color", "mse")]

    bright, dim = (tp.fit([light * clean], "texture-nlpd", trial=False) for light in (1, 0.1))
    assert balance(dim, 0.1) == pytest.approx(balance(bright, 1), rel=0.05)
    assert balance(tp.TextureNLPD(), 0.1)[0] < balance(bright, 1)[0] / 5
    lengths = [value_and_gradient(each, noisy / 10, clean / 10)[1].norm() for each in (dim, tp.TextureNLPD())]
    assert 0.5 < lengths[0] / lengths[1] < 2


def test_the_command_adapts_texture_nlpd_for_training_only(cli, tmp_path):
    write_image(tmp_path / "dark" / "a.png", photograph()[:, 100:164, 100:164] / 5)
    result = cli("fit", "dark", "-m", "texture-nlpd", "--no-trial", "-o", "dark.json")
    loss = tp.load("dark.json")
    assert result.exit_code == 0 and "sigma of band" in result.stderr
    assert loss.purpose == "training" and loss.sigmas[0] < tp.TextureNLPD().sigmas[0] / 2
    assert "sigmas" in repr(loss)
    assert (
        "only for training"
        in cli("fit", "dark", "-m", "texture-nlpd", "--purpose=scoring", "-o", "b.json").stderr
    )
