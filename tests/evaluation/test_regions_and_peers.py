"""Masks, alignment, crops, ways of pairing, and the metrics of other packages."""

import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import signal
from skimage import color
from skimage.metrics import structural_similarity

import torch_perceptual as tp
from tests.images import photograph, write_folders, write_image
from tests.losses.test_wrappers import IMAGE, moved
from torch_perceptual.losses import baselines


@pytest.fixture
def pair(cli):
    target = photograph()[:, :176, :192]
    return write_image(Path("a.png"), 0.9 * target + 0.05 * torch.randn_like(target)), write_image(
        Path("b.png"), target
    )


def test_ssim_equals_scikit_image_with_the_authors_settings(pair):
    settings = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    y, x = (image.permute(1, 2, 0).double().numpy() for image in pair)
    (row,) = tp.score("a.png", "b.png", ["ssim", "ssim:color=y"])
    assert row["ssim"] == pytest.approx(structural_similarity(y, x, channel_axis=2, **settings), abs=1e-4)
    lumas = (color.rgb2ycbcr(image)[..., 0] / 255 for image in (y, x))
    assert row["ssim:color=y"] == pytest.approx(structural_similarity(*lumas, **settings), abs=1e-4)


def test_ms_ssim_equals_the_papers_formula(pair):
    taps = signal.windows.gaussian(11, 1.5)
    window, expected = np.outer(taps, taps)[None] / taps.sum() ** 2, 1
    y, x = (image.double().numpy() for image in pair)
    for scale, exponent in enumerate([0.0448, 0.2856, 0.3001, 0.2363, 0.1333]):
        a, b, aa, bb, ab = (signal.convolve(each, window, "valid") for each in (y, x, y * y, x * x, y * x))
        similarity = (2 * (ab - a * b) + 0.03**2) / (aa - a * a + bb - b * b + 0.03**2)
        if scale == 4:
            similarity *= (2 * a * b + 0.01**2) / (a * a + b * b + 0.01**2)
        else:
            y, x = (each.reshape(3, -1, 2, each.shape[2] // 2, 2).mean((2, 4)) for each in (y, x))
        expected = expected * similarity.mean((1, 2)) ** exponent
    assert tp.score("a.png", "b.png", "ms-ssim")[0]["ms-ssim"] == pytest.approx(expected.mean(), abs=1e-4)


def test_lpips_is_called_as_by_its_authors(pair, cli, monkeypatch):
    network = pytest.importorskip("lpips").LPIPS(pnet_rand=True, verbose=False)  # it downloads nothing
    monkeypatch.setattr(baselines, "_network", lambda *_, **__: network)
    result = cli("score", "a.png", "b.png", "-m", "ssim", "-m", "lpips", "--maps", "maps")
    expected = network(*(2 * image[None] - 1 for image in pair)).item()
    assert float(result.stdout.split(",")[-1]) == pytest.approx(expected, rel=1e-5)
    assert "higher is better for ssim" in result.stderr and result.exit_code == 0


def test_dists_is_called_as_by_its_authors(pair, monkeypatch):
    import DISTS_pytorch
    import torchvision

    vgg = torchvision.models.vgg16
    monkeypatch.setattr(
        torchvision.models, "vgg16", lambda **_: torch.manual_seed(0) and vgg()
    )  # no download
    baselines._network.cache_clear()
    (row,) = tp.score("a.png", "b.png", "dists", crop=72)
    expected = baselines._network("DISTS_pytorch", "DISTS")(
        *(image[None, :, 72:-72, 72:-72] for image in pair)
    )
    assert isinstance(baselines._network("DISTS_pytorch", "DISTS"), DISTS_pytorch.DISTS)
    baselines._network.cache_clear()
    assert row["dists"] == pytest.approx(expected.item(), rel=1e-4)


def test_a_missing_package_a_small_image_and_a_mask_are_named(cli, tmp_path, monkeypatch):
    write_folders(tmp_path, ["a.png"])
    assert "ms-ssim needs sides of at least 161" in cli("score", "out", "clean", "-m", "ms-ssim").stderr
    assert "takes no mask" in cli("score", "out", "clean", "-m", "ssim", "--mask", "out/a.png").stderr
    monkeypatch.setitem(sys.modules, "lpips", None)
    assert "pip install lpips" in cli("score", "out", "clean", "-m", "lpips").stderr


def test_masks_from_a_folder_or_one_file(cli, tmp_path):
    pairs = write_folders(tmp_path, ["a.png", "sub/a.png", "c.png"])
    masks = {
        name: write_image(Path("masks", name), torch.rand(1, 16, 20).expand(3, -1, -1))[0]
        for name in ("a.png", "sub/a.png")
    }
    rows = tp.score("out", "clean", "rmse", mask="masks", crop=1, output="scores.csv", skip_errors=True)
    for row, (name, mask) in zip(rows, masks.items(), strict=True):
        squares = (pairs[name][0] - pairs[name][1]).square().mean(0)[1:-1, 1:-1]
        assert row["rmse"] == pytest.approx(np.average(squares, weights=mask[1:-1, 1:-1]) ** 0.5, rel=1e-5)
    assert "c.png: no mask has its name" in cli("score", "out", "clean", "--mask", "masks").stderr
    assert len(tp.score("out", "clean", mask="masks/a.png")) == 3
    write_image(Path("masks/a.png"), torch.zeros(3, 16, 20))
    assert "leaves no pixel" in cli("score", "out", "clean", "--mask", "masks").stderr
    again = tp.score(
        "out", "clean", "rmse", mask="masks", crop=1, output="scores.csv", resume=True, skip_errors=True
    )
    assert again == rows[1:]


def test_with_alignment_half_a_pixel_no_longer_decides(cli):
    write_image(Path("clean.png"), IMAGE)
    write_image(Path("out/noisy.png"), IMAGE + 0.012 * torch.randn_like(IMAGE))
    write_image(Path("out/shifted.png"), moved(0.5, -0.5))
    plain, aligned = (
        [row["psnr"] for row in tp.score("out", "clean.png", "psnr", align=flag)] for flag in (False, True)
    )
    assert (
        plain[0] > plain[1] + 3
        and aligned[1] > aligned[0] + 3
        and aligned[0] == pytest.approx(plain[0], abs=0.1)
    )


@pytest.mark.parametrize("start", [0, 3, 4, 7])
@pytest.mark.parametrize("order", [1, -1])
def test_the_common_part_is_taken_where_it_fits(cli, start, order, caplog):
    write_image(Path("a.png"), IMAGE[:, start : start + 153, start : start + 153])
    write_image(Path("b.png"), IMAGE)
    assert tp.score(*["a.png", "b.png"][::order], "rmse", crop_to_common=True)[0]["rmse"] == 0
    assert ("is cropped there" in caplog.text) == bool(start)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("low{:05}", "normal{:05}"),
        ("rain-{:03}", "norain-{:03}"),
        ("{}_out", "{}"),
        ("v2_{}-x", "gt{}"),
        ("{1}{0}", "{0}{1}"),
    ],
)
def test_the_error_names_flags_that_pair(cli, ours, theirs):
    for number, word in zip((9, 10, 11), ("cat", "dog", "owl"), strict=True):
        for folder, name in (("out", ours), ("clean", theirs)):
            write_image(Path(folder, name.format(number, word) + ".png"), torch.full((3, 4, 4), number / 255))
    result = cli("score", "out", "clean", "-m", "rmse")
    flags = shlex.split(" ".join(result.stderr.split()).partition("; add ")[2])
    assert result.exit_code == 2 and flags
    rows = cli("score", "out", "clean", "-m", "rmse", *flags).stdout.splitlines()[1:]
    assert [row.split(",")[-1] for row in rows] == ["0.0"] * 3


def test_prefixes_tell_predictions_from_targets_in_one_folder(cli):
    for name in ("rain-1.png", "norain-1.png"):
        write_image(Path("all", name), torch.rand(3, 4, 4))
    (row,) = tp.score("all", "all", "rmse", drop_prefix=["rain-", "norain-"])
    assert (Path(row["prediction"]).name, Path(row["target"]).name) == ("rain-1.png", "norain-1.png")
