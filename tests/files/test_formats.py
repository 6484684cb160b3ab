"""What changes the meaning of samples in each format: depth, orientation, extra bands, colour description."""

import io
import struct
import zlib
from contextlib import suppress
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

import torch_perceptual as tp
from tests.files.test_image_files import DEEP, RGB, assert_reads_as, opaque
from tests.images import write_exr

FILES = Path(__file__).parents[1] / "samples"
ENCODERS = {
    "avif": lambda samples, bits: imagecodecs.avif_encode(samples, 100, bitspersample=bits),
    "jp2": lambda samples, bits: imagecodecs.jpeg2k_encode(samples, bitspersample=bits),
    "j2k": lambda samples, bits: imagecodecs.jpeg2k_encode(samples, bitspersample=bits, codecformat="j2k"),
    "jxl": lambda samples, bits: imagecodecs.jpegxl_encode(samples, lossless=True, bitspersample=bits),
    "ppm": lambda samples, bits: (
        b"P%d # note\n14 10\n%d\n" % (3 + samples.ndim, 2**bits - 1) + samples.astype(">u2").tobytes()
    ),
}
P3 = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
# From the CSS Color 4 matrices: linear Display P3 to linear sRGB.
P3_TO_SRGB = np.array([[1.22494, -0.22494, 0], [-0.04206, 1.04206, 0], [-0.01964, -0.07864, 1.09827]])


def decoded(values):
    return np.where(values > 0.04045, ((values + 0.055) / 1.055) ** 2.4, values / 12.92)


def read(path, **options):
    return tp.read_image(path, **options).permute(1, 2, 0).numpy()


def png_with(samples, *chunks):
    content = imagecodecs.png_encode(samples)
    extra = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return content[:33] + extra + content[33:]


@pytest.mark.parametrize("path", sorted((FILES / "same").iterdir()), ids=lambda path: path.name)
def test_the_same_pixels_in_every_file(path, caplog):
    expected = np.array(Image.open(FILES / ("grey.png" if path.name == "grey_turned.tif" else "colour.png")))
    np.testing.assert_allclose(
        read(path), np.broadcast_to(np.atleast_3d(expected) / 255, (24, 32, 3)), atol=1e-7
    )
    assert ("bands beyond" in caplog.text) if path.name == "fourth_band.tif" else not caplog.records


@pytest.mark.parametrize("path", sorted((FILES / "warn").iterdir()), ids=lambda path: path.name)
def test_another_colour_space_warns_unless_it_is_converted(path, caplog):
    converted = read(path, to_srgb=True)
    assert not caplog.records
    assert_reads_as(path, np.array(Image.open(path)), 255)
    assert "--to-srgb" in caplog.text and abs(converted - read(path)).max() > 0.02


@pytest.mark.parametrize("bits", [10, 12])
@pytest.mark.parametrize("samples", [DEEP, DEEP[..., 0]], ids=["rgb", "grey"])
@pytest.mark.parametrize("extension", ENCODERS)
def test_a_declared_depth_sets_white(extension, samples, bits, tmp_path, caplog):
    (path := tmp_path / f"a.{extension}").write_bytes(ENCODERS[extension](samples >> (16 - bits), bits))
    assert_reads_as(path, samples >> (16 - bits), 2**bits - 1)
    assert bool(caplog.records) == (extension == "jxl")  # its encoder marks deep files as linear


def test_animations_and_studio_range_grey(tmp_path, caplog):
    first, second = Image.fromarray(RGB).convert("L"), Image.new("L", (14, 10))
    first.save(tmp_path / "grey.avif", quality=100, subsampling="4:0:0", range="limited")
    for extension in ("avif", "png", "gif", "webp"):
        first.save(
            tmp_path / f"a.{extension}", save_all=True, append_images=[second], quality=100, lossless=True
        )
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(255 * read(path)[..., 0], np.array(first), atol=1.01)
    assert caplog.text.count("first of its frames") == 4
    (tmp_path / "a.jxl").write_bytes(imagecodecs.jpegxl_encode(np.stack([RGB, RGB // 2])))
    with pytest.raises(ValueError, match="animated"):
        read(tmp_path / "a.jxl")


def test_plain_text_and_big_endian_netpbm(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P2 2 1 # two\n 300\n0 # black\n 150")
    (tmp_path / "a.pfm").write_bytes(b"Pf\n1 2\n1.0\n" + struct.pack(">2f", 0.5, 0))
    assert (
        read(tmp_path / "a.pgm")[0, :, 0].tolist() == read(tmp_path / "a.pfm")[:, 0, 0].tolist() == [0, 0.5]
    )


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_in_avif_and_in_every_kind_of_tiff(orientation, tmp_path):
    exif = Image.Exif()
    exif[274] = orientation
    for mode in ("1", "L", "P", "RGBA", "CMYK", "YCbCr", "LAB"):
        image = Image.fromarray(RGB).convert(mode)
        image.save(tmp_path / "a.tif", exif=exif)
        expected = image.convert("RGB")
        expected.getexif()[274] = orientation
        if mode != "YCbCr":
            assert_reads_as(tmp_path / "a.tif", np.array(ImageOps.exif_transpose(expected)), 255)
    Image.fromarray(RGB).save(tmp_path / "a.avif", exif=exif, quality=100, subsampling="4:4:4")
    expected = np.array(ImageOps.exif_transpose(Image.open(tmp_path / "a.avif")))
    np.testing.assert_allclose(255 * read(tmp_path / "a.avif"), expected, atol=1.01)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [
        ("1", "group4"),
        ("1", "group3"),
        ("L", "jpeg"),
        ("RGB", "jpeg"),
        ("YCbCr", "jpeg"),
        ("YCbCr", "tiff_lzw"),
        ("RGB", "packbits"),
        ("LA", "tiff_adobe_deflate"),
        ("PA", "raw"),
    ],
)
def test_tiff_compressions_as_libtiff_reads_them(mode, compression, tmp_path):
    Image.fromarray(RGB).convert(mode).save(path := tmp_path / "a.tif", compression=compression)
    np.testing.assert_allclose(255 * read(path), np.array(Image.open(path).convert("RGB")), atol=1e-3)


def test_rarer_tiffs(tmp_path, caplog):
    grey = RGB[..., 0]
    tifffile.imwrite(tmp_path / "inverted.tif", 255 - grey, photometric="miniswhite")
    tifffile.imwrite(
        tmp_path / "palette.tif", grey, colormap=np.tile(np.arange(256, dtype=np.uint16) * 257, (3, 1))
    )
    with tifffile.TiffWriter(tmp_path / "thumbnail_after.tif") as tiff:
        tiff.write(grey)
        tiff.write(grey[::2, ::2], subfiletype=1)
    with tifffile.TiffWriter(tmp_path / "under_its_thumbnail.tif") as tiff:
        tiff.write(grey[::2, ::2], subfiletype=1, subifds=1)
        tiff.write(grey)
    for path in tmp_path.iterdir():
        assert_reads_as(path, grey, 255)
    assert not caplog.records
    half = np.full((2, 2, 2), (51, 102), np.uint8)
    tifffile.imwrite(tmp_path / "premultiplied.tif", half, photometric="minisblack", extrasamples=[1])
    assert read(tmp_path / "premultiplied.tif")[0, 0, 0] == pytest.approx(0.8)
    tifffile.imwrite(
        tmp_path / "cube.tif", np.zeros((6, 6, 5), np.uint8), photometric="minisblack", planarconfig=1
    )
    assert tp.read_image(tmp_path / "cube.tif").shape == (5, 6, 6)


def test_signed_samples_need_a_range(tmp_path):
    (tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(np.full((4, 4), -64, np.int8)))
    for path in (FILES / "refuse/signed.tif", tmp_path / "a.jp2"):
        with pytest.raises(ValueError, match=r"int8.*--data-range"):
            tp.read_image(path)
    assert (read(tmp_path / "a.jp2", data_range=(-128, 128)) == 0.25).all()


@pytest.mark.parametrize(
    "chunk",
    [
        b"eXIfMM\0*\xff\xff\xff\xff",
        b"iTXtXML:com.adobe.xmp\0\1",
        b"zTXtexif\0\0junk",
        b"tEXttransparency\0yes",
        b"tEXticc_profile\0x",
        b"gAMA\0",
        b"pHYs\1",
        b"gAMA\0\0\xb1\x8f",
    ],
)
def test_no_metadata_spoils_a_png(chunk, tmp_path, caplog):
    (tmp_path / "a.png").write_bytes(png_with(RGB, chunk))
    assert_reads_as(tmp_path / "a.png", RGB, 255)
    assert not [record for record in caplog.records if record.name.startswith("torch_perceptual")]


@pytest.mark.parametrize("extension", ["jpg", "webp"])
def test_nor_does_a_damaged_exif_spoil_the_others(extension, tmp_path):
    for name, exif in (("a", b"Exif\0\0not exif at all"), ("b", b"")):
        Image.fromarray(RGB).save(tmp_path / f"{name}.{extension}", exif=exif)
    assert (read(tmp_path / f"a.{extension}") == read(tmp_path / f"b.{extension}")).all()


def test_p3_is_converted_however_it_is_described(tmp_path, caplog):
    samples = (40 + RGB // 2).astype(np.uint8)
    profile = imagecodecs.cms_profile(
        "rgb",
        whitepoint=(0.3127, 0.329, 1),
        primaries=[v for i in (0, 2, 4) for v in (*P3[i : i + 2], 1)],
        gamma=2.0,
    )
    points = b"cHRM" + struct.pack(">8I", *(round(1e5 * v) for v in (0.3127, 0.329, *P3)))
    jp2 = imagecodecs.jpeg2k_encode(samples)
    at, box = jp2.index(b"jp2h") - 4, struct.pack(">I", 11 + len(profile)) + b"colr\2\0\0" + profile
    files = {
        "code.png": png_with(samples, b"cICP\x0c\x0d\0\1"),
        "points.png": png_with(samples, points),
        "code.jxl": (FILES / "p3.jxl").read_bytes(),
        "squared.png": png_with(samples, points, b"gAMA" + struct.pack(">I", 50_000)),
        "squared.jp2": jp2[:at]
        + struct.pack(">I", 30 + len(box))
        + jp2[at + 4 : at + 30]
        + box
        + jp2[at + 45 :],
    }
    with suppress(TypeError):  # the last release for Python 3.10 cannot write the tags
        files["code.avif"] = imagecodecs.avif_encode(samples, 100, primaries=12, transfer=13)
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    for extension in ("tif", "webp"):
        Image.fromarray(samples).save(tmp_path / f"squared.{extension}", icc_profile=profile, lossless=True)
    for path in tmp_path.iterdir():
        light = (samples / 255) ** 2 if path.stem == "squared" else decoded(samples / 255)
        np.testing.assert_allclose(
            decoded(read(path, to_srgb=True)), (light @ P3_TO_SRGB.T).clip(0, 1), atol=1e-3, err_msg=path.name
        )
        assert_reads_as(path, samples, 255)
        assert f"{path.name}: its colour profile" in caplog.text


def test_hdr_white_becomes_white_and_srgb_is_left_alone(tmp_path, caplog):
    # BT.2408 puts white at 58% of PQ and 75% of HLG. Half its light is at 51.0% of PQ.
    for code, signal, light in ((16, 0.5807, 1), (16, 0.5105, 0.5), (18, 0.75, 1)):
        (tmp_path / "a.png").write_bytes(
            png_with(np.full((2, 2, 3), 65535 * signal).astype(np.uint16), b"cICP\x09%c\0\1" % code)
        )
        assert decoded(read(tmp_path / "a.png", to_srgb=True)) == pytest.approx(light, abs=0.005)
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for mode in ("RGB", "L"):
        Image.fromarray(RGB).convert(mode).save(tmp_path / "a.png", icc_profile=profile)
        assert (read(tmp_path / "a.png", to_srgb=True) == read(tmp_path / "a.png")).all()
    assert not caplog.records


@pytest.mark.parametrize(
    ("background", "expected"),
    [("black", [0, 0.2, 0]), ("#0000ff", [0, 0.2, 0.8]), (0.5, [0.4, 0.6, 0.4]), ("1,0,0", [0.8, 0.2, 0])],
)
def test_the_background(background, expected, tmp_path):
    Image.new("RGBA", (2, 2), (0, 255, 0, 51)).save(tmp_path / "a.png")
    assert read(tmp_path / "a.png", background=background)[0, 0].tolist() == pytest.approx(expected)
    with pytest.raises(ValueError, match="background must be"):
        read(tmp_path / "a.png", background=255)


@pytest.mark.parametrize("alpha", [1023, 65535])
def test_opaque_alpha_beside_ten_bits(alpha, tmp_path, caplog):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(opaque(DEEP >> 6).clip(max=alpha)))
    np.testing.assert_allclose(read(tmp_path / "a.png", data_range=1023), (DEEP >> 6) / 1023, rtol=1e-6)
    assert not caplog.records


def test_a_header_alone_gets_a_huge_file_refused(tmp_path):
    png, tiff = bytearray(imagecodecs.png_encode(RGB)), io.BytesIO()
    png[16:24] = struct.pack(">II", 70_000, 70_000)
    tifffile.imwrite(tiff, DEEP, photometric="rgb")
    tiff.seek(0)
    with tifffile.TiffFile(tiff) as opened:
        for tag in ("ImageWidth", "ImageLength"):
            opened.pages.first.tags[tag].overwrite(70_000)
    for content in (png, tiff.getvalue(), b"PF\n70000 70000\n-1\n", b"#?RADIANCE\n\n-Y 70000 +X 70000\n"):
        (tmp_path / "a").write_bytes(content)
        with pytest.raises(ValueError, match="70000×70000 is over the limit of 250,000,000"):
            tp.read_image(tmp_path / "a")


class TestLight:
    LIGHT = 2.0 ** np.random.default_rng(0).integers(-4, 12, (2, 10, 14, 1)).repeat(3, -1).astype(np.float32)

    @pytest.mark.parametrize("extension", ["exr", "hdr", "pfm"])
    def test_it_is_scored_unclipped_in_the_given_unit(self, extension, cli, tmp_path):
        for name, light in zip("ab", self.LIGHT, strict=True):
            path = tmp_path / f"{name}.{extension}"
            if extension == "exr":
                write_exr(path, light.astype(np.float16))
            else:
                path.write_bytes(
                    imagecodecs.rgbe_encode(light)
                    if extension == "hdr"
                    else b"PF 14 10 -1\n" + light[::-1].tobytes()
                )
        result = cli(
            "score",
            f"a.{extension}",
            f"b.{extension}",
            "-m",
            "display-nlpd:transfer=linear",
            "--nits",
            3,
            "--maps=maps",
        )
        expected = tp.DisplayNLPD(transfer="linear")(*3 * torch.from_numpy(self.LIGHT).movedim(-1, 1))
        assert float(result.stdout.split(",")[-1]) == pytest.approx(expected.item(), rel=1e-5)
        assert "warning" not in result.stderr and result.exit_code == 0

    def test_radiance_exposure_and_orientation(self, tmp_path):
        content = imagecodecs.rgbe_encode(self.LIGHT[0]).replace(b"\n\n-Y", b"\nEXPOSURE=2\nEXPOSURE=4\n\n+Y")
        (tmp_path / "a.hdr").write_bytes(content)
        np.testing.assert_allclose(read(tmp_path / "a.hdr"), self.LIGHT[0, ::-1] / 8)

    def test_an_exr_shows_its_display_window(self, tmp_path):
        windows = {"dataWindow": ((2, -1), (15, 8)), "displayWindow": ((0, 0), (11, 11))}
        write_exr(
            tmp_path / "a.exr",
            self.LIGHT[0],
            **{name: tuple(np.array(c, np.int32) for c in w) for name, w in windows.items()},
        )
        assert (read(tmp_path / "a.exr") == np.pad(self.LIGHT[0, 1:, :10], [(0, 3), (2, 0), (0, 0)])).all()


def test_an_old_openimageio_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr("OpenImageIO.get_string_attribute", lambda _: "openexr,hdr")
    with pytest.raises(ValueError, match=r"p3\.jxl.*OpenImageIO>=3\.2"):
        tp.read_image(Path(__file__).parents[1] / "samples/p3.jxl")
