import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps
from torch.testing import assert_close

import torch_perceptual as tp
from tests.images import write_exr

RNG = np.random.default_rng(0)
RGB = (RNG.integers(0, 4, (10, 14, 3)) * 85).astype(np.uint8)  # few enough colours for a palette
DEEP = RNG.integers(0, 65536, (10, 14, 3)).astype(np.uint16)


def opaque(samples):
    return np.dstack([samples, np.full(samples.shape[:2], np.iinfo(samples.dtype).max, samples.dtype)])


def assert_reads_as(path, samples, white):
    expected = torch.from_numpy(np.atleast_3d(samples).astype(np.float32) / white).permute(2, 0, 1)
    assert_close(tp.read_image(path), expected.expand(3, -1, -1), rtol=0, atol=0)


@pytest.mark.parametrize("extension", ["png", "bmp", "tif", "webp"])
@pytest.mark.parametrize("mode", ["RGB", "RGBA", "P", "L", "1"])
def test_eight_bits_in_any_form(extension, mode, tmp_path, caplog):
    image = Image.fromarray(RGB).convert(mode)
    image.save(tmp_path / f"a.{extension}", lossless=True)
    assert_reads_as(tmp_path / f"a.{extension}", np.array(image.convert("RGB")), 255)
    assert not caplog.records


@pytest.mark.parametrize("alpha", [False, True])
@pytest.mark.parametrize("samples", [DEEP, DEEP[..., 0]], ids=["rgb", "grey"])
def test_all_sixteen_bits_count(samples, alpha, tmp_path):
    stored = opaque(samples) if alpha else samples.copy()
    tiff = {"photometric": "rgb" if samples.ndim == 3 else "minisblack", "extrasamples": [2] * alpha}
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(stored))
    tifffile.imwrite(tmp_path / "lzw.tif", stored, compression="lzw", **tiff)
    tifffile.imwrite(tmp_path / "big-endian.tif", stored, byteorder=">", **tiff)
    for path in tmp_path.iterdir():
        assert_reads_as(path, samples, 65535)


def test_floats_arrays_and_planar_files(tmp_path):
    floats = RGB.astype(np.float32) / 255
    tifffile.imwrite(tmp_path / "float.tif", floats, photometric="rgb")
    tifffile.imwrite(
        tmp_path / "planar.tif", floats.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    )
    for index, array in enumerate(
        [RGB, RGB.astype(">u2") * 257, floats, floats.transpose(2, 0, 1).astype(">f8")]
    ):
        np.save(tmp_path / f"{index}.npy", array)
    for path in tmp_path.iterdir():
        assert_reads_as(path, RGB, 255)


@pytest.mark.parametrize(("mode", "extension"), [("RGB", "jpg"), ("CMYK", "jpg"), ("CMYK", "tif")])
def test_jpeg_and_cmyk(mode, extension, tmp_path):
    Image.new("RGB", (16, 16), (200, 90, 30)).convert(mode).save(path := tmp_path / f"a.{extension}")
    assert (255 * tp.read_image(path).mean((1, 2))).tolist() == pytest.approx([200, 90, 30], abs=2)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(orientation, tmp_path):
    image = Image.fromarray(RGB)
    exif = image.getexif()
    exif[274] = orientation
    for extension in ("png", "tif", "webp"):
        Image.fromarray(RGB).save(tmp_path / f"a.{extension}", exif=exif, lossless=True)
    deep = RGB.astype(np.uint16) * 257
    tifffile.imwrite(tmp_path / "deep.tif", deep, photometric="rgb", extratags=[(274, "H", 1, orientation)])
    for path in tmp_path.iterdir():
        assert_reads_as(path, np.array(ImageOps.exif_transpose(image)), 255)


def test_an_orientation_after_the_pixels_of_a_png(tmp_path):
    exif = Image.Exif()
    exif[274] = 3
    Image.fromarray(RGB).save(path := tmp_path / "a.png", exif=exif)
    content = path.read_bytes()
    tags, pixels, end = (content.index(name) - 4 for name in (b"eXIf", b"IDAT", b"IEND"))
    path.write_bytes(content[:tags] + content[pixels:end] + content[tags:pixels] + content[end:])
    assert_reads_as(path, RGB[::-1, ::-1], 255)


def test_transparency_is_laid_over_white_and_reported(tmp_path, caplog):
    Image.new("RGBA", (2, 2), (0, 255, 0, 51)).save(tmp_path / "alpha.png")
    Image.new("RGB", (2, 2), (1, 2, 3)).save(tmp_path / "keyed.png", transparency=(1, 2, 3))
    Image.new("I;16", (2, 2), 300).save(tmp_path / "deep-keyed.png", transparency=300)
    for name, expected in {"alpha": [0.8, 1, 0.8], "keyed": [1, 1, 1], "deep-keyed": [1, 1, 1]}.items():
        assert tp.read_image(tmp_path / f"{name}.png")[:, 0, 0].tolist() == pytest.approx(expected)
        assert f"{name}.png: its transparent pixels" in caplog.text


@pytest.mark.parametrize("profile", ["sRGB", "LAB"])
def test_a_profile_is_never_applied_and_reported_unless_srgb(profile, tmp_path, caplog):
    embedded = ImageCms.ImageCmsProfile(ImageCms.createProfile(profile)).tobytes()
    Image.fromarray(RGB).save(tmp_path / "a.png", icc_profile=embedded)
    assert_reads_as(tmp_path / "a.png", RGB, 255)
    assert ("colour profile" in caplog.text) == (profile != "sRGB")


def test_surprises_are_reported(tmp_path, caplog):
    np.save(tmp_path / "a.npy", RGB.astype(float))
    Image.fromarray(RGB).save(tmp_path / "a.tif", save_all=True, append_images=[Image.fromarray(RGB)])
    for path in tmp_path.iterdir():
        tp.read_image(path)
    assert "span 0 to 255" in caplog.text and "first of its frames" in caplog.text


@pytest.mark.parametrize(
    "name",
    [
        "a.png",
        "a.jpg",
        "a.bmp",
        "a.webp",
        "a.tif",
        "a.gif",
        "a.ppm",
        "a.jp2",
        "a.j2k",
        "a.avif",
        "a.jxl",
        "a.hdr",
        "a.exr",
        "deep.png",
        "deep.tif",
        "a.npy",
    ],
)
def test_truncated_and_oversized_files_are_refused_by_name(name, tmp_path):
    path, samples = tmp_path / name, RNG.integers(0, 256, (40, 50, 3), np.uint8)
    if name == "a.npy":
        np.save(path, samples)
    elif name == "deep.png":
        path.write_bytes(imagecodecs.png_encode(samples.astype(np.uint16)))
    elif name == "deep.tif":
        tifffile.imwrite(path, samples.astype(np.uint16), photometric="rgb")
    elif name == "a.jxl":
        path.write_bytes(imagecodecs.jpegxl_encode(samples))
    elif name == "a.hdr":
        path.write_bytes(imagecodecs.rgbe_encode(samples.astype(np.float32)))
    elif name == "a.exr":
        write_exr(path, samples.astype(np.float32))
    else:
        Image.fromarray(samples).save(path)
    with pytest.raises(ValueError, match=f"{name}: 50×40 is over the limit of 1,999"):
        tp.read_image(path, max_pixels=1999)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match=name):
        tp.read_image(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"hello", "damaged, or none of"),
        (b"P6 1 1 65535 abcde", "truncated"),
        (b"P6 90000 90000 255 ", "over the limit"),
        (np.zeros((2, 2), np.int64), "int64"),
        (np.full((2, 2), np.nan), "NaN"),
        (np.zeros((5, 6, 7)), r"\(5, 6, 7\)"),
    ],
)
def test_the_cause_is_named(content, cause, tmp_path):
    path = tmp_path / "a.npy"
    path.write_bytes(content) if isinstance(content, bytes) else np.save(path, content)
    with pytest.raises(ValueError, match=cause):
        tp.read_image(path)
