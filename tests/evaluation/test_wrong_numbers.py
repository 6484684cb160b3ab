"""Files whose stored values would mislead. Each gives the right number, or is refused."""

import io
import math
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import color
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import torch_perceptual as tp
from tests.files.test_formats import decoded, png_with
from tests.images import write_exr

pytestmark = pytest.mark.usefixtures("cli")

CLEAN = skimage.data.astronaut()[60:156, 170:282]
NOISY = (CLEAN + np.random.default_rng(0).normal(0, 3, CLEAN.shape)).clip(0, 255).round().astype(np.uint8)
RIGHT = peak_signal_noise_ratio(CLEAN, NOISY)


def saved(name, samples):
    if name.endswith(".npy"):
        np.save(name, samples)
    else:
        Path(name).write_bytes(imagecodecs.png_encode(np.ascontiguousarray(samples)))
    return name


def psnr(prediction, target, metric="psnr", **options):
    (row,) = tp.score(prediction, target, metric, **options)
    return row[metric]


def test_the_default_metrics_see_a_copy_without_colour(cli):
    grey = np.dstack([(CLEAN @ [0.2989, 0.5870, 0.1140]).round().astype(np.uint8)] * 3)
    result = cli("score", saved("a.png", grey), saved("b.png", CLEAN))
    header, row = (line.split(",")[2:] for line in result.stdout.splitlines())
    pair = [torch.from_numpy(each).permute(2, 0, 1) for each in (grey, CLEAN)]
    expected = tp.NLPD(color="luma")(*pair).item(), tp.TextureNLPD(preset="score_v2")(*pair).item()
    assert header == ["nlpd", "texture-nlpd", "psnr"] and list(map(float, row[:2])) == pytest.approx(
        expected, rel=1e-3
    )
    assert (
        expected[1] > 0.3
        and "texture-nlpd:preset=score_v2" in result.stderr
        and "color=luma" in result.stderr
    )


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea", "immunohistochemistry"])
def test_colour_speckle_is_worse_than_a_good_webp(name):
    clean, coded = getattr(skimage.data, name)()[:256, :256], io.BytesIO()
    Image.fromarray(clean).save(coded, "webp", quality=80)
    target, webp = (
        torch.tensor(np.array(each)).permute(2, 0, 1) / 255 for each in (clean, Image.open(coded))
    )
    speckled = target + 0.1 * torch.randn(256, 256) * torch.tensor([1, -0.509, 0])[:, None, None]
    metric = tp.TextureNLPD(preset="score_v2")
    assert metric(speckled.clamp(0, 1), target) > metric(webp, target)


@pytest.mark.parametrize(("stored", "data_range"), [(NOISY * 1.0, 255), (NOISY / 127.5 - 1, (-1, 1))])
def test_floats_on_another_range(stored, data_range):
    pair = saved("a.npy", stored), saved("b.png", CLEAN)
    for order in (1, -1):
        with pytest.raises(ValueError, match="--data-range"):
            psnr(*pair[::order])
        assert psnr(*pair[::order], data_range=data_range) == pytest.approx(RIGHT, abs=1e-3)


def test_bright_floats_on_minus_one_to_one():
    with pytest.raises(ValueError, match="different scales"):
        psnr(saved("a.npy", (NOISY // 2 + 105) / 127.5 - 1), saved("b.png", CLEAN // 2 + 105))


@given(st.sampled_from([8, 10, 12, 16]), st.sampled_from([8, 10, 12, 16]), st.booleans())
def test_any_two_depths_give_the_right_number_or_none(tmp_path_factory, first, second, states_range):
    folder = tmp_path_factory.mktemp("depths")
    pair = [
        saved(
            f"{folder}/{name}.png",
            (samples / 255 * (2**bits - 1)).round().astype("u1" if bits == 8 else "u2"),
        )
        for name, samples, bits in (("a", NOISY, first), ("b", CLEAN, second))
    ]
    deep = {first, second} - {8}
    options = {"data_range": 2 ** max(first, second) - 1} if states_range else {}
    if deep <= {16} or (states_range and len(deep) == 1):
        assert psnr(*pair, **options) == pytest.approx(RIGHT, abs=0.02)
    else:
        with pytest.raises(ValueError, match="--data-range"):
            psnr(*pair, **options)


def test_faint_floats_ask_for_their_range_and_dark_photographs_do_not(caplog):
    pair = saved("a.npy", NOISY / 255e4), saved("b.npy", CLEAN / 255e4)
    with pytest.raises(ValueError, match="--data-range"):
        psnr(*pair)
    assert psnr(*pair, data_range=1e-4) == pytest.approx(RIGHT, abs=1e-3)
    assert psnr(saved("a.png", NOISY // 32), saved("b.png", CLEAN // 32)) > RIGHT
    assert psnr(saved("a.png", CLEAN // 4), saved("b.png", CLEAN)) < 10 and not caplog.records


def test_four_planes_are_four_channels():
    y, x = (np.concatenate([each, each[::-1, :, :1]], -1).transpose(2, 0, 1) / 255 for each in (NOISY, CLEAN))
    pair = saved("a.npy", y), saved("b.npy", x)
    assert psnr(*pair) == pytest.approx(peak_signal_noise_ratio(x, y, data_range=1), abs=1e-3)
    with pytest.raises(ValueError, match='color="channels"'):
        psnr(*pair, "nlpd")


@pytest.mark.parametrize("kind", ["pages.tif", "imagej.tif", "a.gif", "a.png", "a.webp"])
def test_every_frame_of_a_stack_counts(kind):
    clean = np.stack([CLEAN[..., 0], CLEAN[..., 1], CLEAN[..., 2], 255 - CLEAN[..., 0], CLEAN[::-1, :, 0]])
    noisy = np.concatenate([clean[:4], NOISY[None, ::-1, :, 0]])
    for name, stack in ((f"y-{kind}", noisy), (f"x-{kind}", clean), (f"short-{kind}", clean[:2])):
        if kind.endswith(".tif"):
            tifffile.imwrite(name, stack, imagej="imagej" in kind, truncate="imagej" in kind)
        else:
            first, *others = map(Image.fromarray, stack)
            first.save(name, save_all=True, append_images=others, lossless=True)
    rows = tp.score(f"y-{kind}", f"x-{kind}", "psnr")
    expected = [math.inf] * 4 + [peak_signal_noise_ratio(clean[4], noisy[4])]
    assert [row["psnr"] for row in rows] == pytest.approx(expected, abs=1e-3) and rows[4]["frame"] == 4
    with pytest.raises(ValueError, match="has 2 frames, but its target"):
        tp.score(f"short-{kind}", f"x-{kind}", "psnr")


def test_other_colour_spaces_are_converted_or_refused():
    linear = (65535 * decoded(NOISY / 255)).round().astype(np.uint16)
    Path("a.png").write_bytes(png_with(linear, b"gAMA" + struct.pack(">I", 100_000)))
    with pytest.raises(ValueError, match="--to-srgb"):
        psnr("a.png", saved("b.png", CLEAN))
    assert psnr("a.png", "b.png", to_srgb=True) == pytest.approx(RIGHT, abs=0.01)
    assert psnr("a.png", "b.png", to_srgb=False) < 20 and psnr("a.png", "a.png") == math.inf


def test_grey_is_luma_already():
    grey = saved("a.png", NOISY[..., 1]), saved("b.png", CLEAN[..., 1])
    assert psnr(*grey, "psnr:color=y") == pytest.approx(
        peak_signal_noise_ratio(CLEAN[..., 1], NOISY[..., 1]), abs=1e-3
    )
    settings = {"gaussian_weights": True, "use_sample_covariance": False}
    assert psnr(*grey, "ssim:color=y") == pytest.approx(
        structural_similarity(CLEAN[..., 1], NOISY[..., 1], **settings), abs=1e-4
    )
    plane, true = color.rgb2ycbcr(NOISY)[..., 0].round(), color.rgb2ycbcr(CLEAN)[..., 0]
    found = psnr(saved("a.png", plane.astype(np.uint8)), saved("b.png", CLEAN), "psnr:color=y")
    assert found == pytest.approx(peak_signal_noise_ratio(true, plane, data_range=255), abs=1e-3)


def test_alignment_hides_what_the_mask_hides_and_knows_its_reach():
    whole, mask = skimage.data.astronaut()[60:200, 150:300], np.full((128, 128), 255, np.uint8)
    mask[40:70, 50:90] = 0
    target = np.where(mask[..., None] > 0, whole[:128, :128], 255 - whole[:128, :128])
    files = saved("a.png", whole[3:131, 2:130]), saved("b.png", target)
    assert psnr(*files, align=True, mask=saved("mask.png", mask)) > 45
    assert psnr("a.png", "a.png", align=True) == math.inf
    far = saved("a.png", whole[:128, 12:140]), saved("b.png", whole[:128, :128])
    with pytest.raises(ValueError, match=r"12 pixels off.*--max-shift"):
        psnr(*far, align=True)
    assert psnr(*far, align=True, max_shift=16) > 40


def test_a_pattern_that_joins_frames_is_refused():
    for folder in ("out", "clean"):
        Path(folder).mkdir()
    saved("clean/gt_scene7_frame1.png", CLEAN)
    for frame in (1, 2, 3):
        saved(f"out/scene7_frame{frame}.png", NOISY)
    with pytest.raises(ValueError, match="with one target"):
        tp.score("out", "clean", pair_by=r"\d+")


def test_light_is_quiet_under_its_own_metrics_and_refused_under_the_others(caplog):
    for name, samples in (("a.exr", NOISY), ("b.exr", CLEAN)):
        write_exr(name, (0.01 * np.exp(samples / 32)).astype(np.float32))
    rows = tp.score("a.exr", "b.exr", {"weber": "weber", "curved": tp.Weberized(tp.TextureNLPD())})
    assert rows[0]["weber"] > 0 and not caplog.records
    with pytest.raises(ValueError, match="linear light"):
        psnr("a.exr", "b.exr", "nlpd")


def test_a_mask_hides_infinite_pixels():
    mask, target = np.full(CLEAN.shape[:2], 255, np.uint8), CLEAN / 255
    mask[:9], target[:5], target[5:9] = 0, np.inf, -9999
    pair = saved("a.png", NOISY), saved("b.npy", target)
    found = psnr(*pair, mask=saved("mask.png", mask), maps="maps")
    assert found == pytest.approx(peak_signal_noise_ratio(CLEAN[9:], NOISY[9:]), abs=1e-3)
    with pytest.raises(ValueError, match="infinite"):
        psnr(*pair)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.dcm", bytes(128) + b"DICM" + bytes(99), "DICOM"),
        ("a.nii", bytes(344) + b"n+1\0", "NIfTI"),
        ("a.nii.gz", b"\x1f\x8b" + bytes(99), "NIfTI"),
        ("a.y4m", b"YUV4MPEG2 W100000 H100000 F25:1 C420\nFRAME\n", "100000×100000"),
    ],
)
def test_what_cannot_be_read_is_named(name, content, cause):
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        tp.score(name, name)


def test_pillows_own_limit_is_neither_changed_nor_applied(monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    for name in ("a.jpg", "a.png"):
        Image.fromarray(CLEAN).save(name)
        assert tp.read_image(name).shape == (3, 96, 112) and Image.MAX_IMAGE_PIXELS == 100


@pytest.mark.parametrize("metric", [tp.TextureNLPD(preset="score_v2"), tp.TextureNLPD(), tp.NLPD()])
@pytest.mark.parametrize("place", [(8, 8), (50, 37), (80, 100)])
def test_a_defect_is_the_hottest_place_of_the_map(metric, place):
    y, x = (torch.from_numpy(each).permute(2, 0, 1) / 255 for each in (NOISY, CLEAN))
    y[:, place[0] - 4 : place[0] + 4, place[1] - 4 : place[1] + 4] += 0.25 * torch.randn(8, 8)
    assert math.dist(divmod(int(metric.distortion_map(y, x).argmax()), 112), place) < 8


@pytest.mark.parametrize("metric", [tp.TextureNLPD(preset="score_v2"), tp.TextureNLPD()])
@pytest.mark.parametrize("size", [(96, 96), (83, 101)])
def test_the_map_of_an_even_error_has_no_hot_border_and_no_squares(metric, size):
    x = 0.5 + 0.05 * torch.randn(48, 1, *size)
    errors = metric.distortion_map(x + 0.03 * torch.randn_like(x), x).mean(0)
    for profile in (errors.mean(0), errors.mean(1)):
        assert (
            profile.max() < 1.3 * profile.median()
            and profile[4:-4].diff().abs().max() < 0.1 * profile.median()
        )
