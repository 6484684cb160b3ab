"""Files whose pixels alone would mislead. Each folder of `samples/faults` has a prediction and a target."""

import math
from pathlib import Path

import av
import imagecodecs
import numpy as np
import OpenEXR
import pytest
import torch
from PIL import Image

import torch_perceptual as tp
from tests.evaluation.test_score import read_csv
from tests.files.test_video import CLIP, NOISY, write_video

FAULTS = Path(__file__).parents[1] / "samples" / "faults"


@pytest.fixture
def score(cli):
    def run(name, *options, metric="psnr"):
        files = sorted((FAULTS / name).iterdir()) if (FAULTS / name).is_dir() else [FAULTS / name] * 2
        result = cli("score", *files, "-m", metric, *options)
        return (
            [float(row[metric]) for row in read_csv(result.stdout)],
            " ".join(result.stderr.split()),
            result,
        )

    return run


@pytest.mark.parametrize(
    ("name", "frames", "options"),
    [
        ("mirrored", 4, []),
        ("clean-aperture", 4, []),
        ("left-chroma", 1, ["--crop=4"]),
        ("interlaced", 1, []),
        ("edit-list", 10, []),
        ("tiff-frames", 4, []),
    ],
)
def test_the_same_picture_scores_as_identical(score, name, frames, options):
    scores, _, result = score(name, *options)
    assert scores == [math.inf] * frames and result.exit_code == 0


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("cover-first", [], "stream 1 (h264, 64×48) is scored"),
        ("camcorder", [], "4 frames"),
        ("grey-big-endian", ["--size=64x48", "--pixel-format=gray10be"], "4 frames"),
        ("raw-10-bit", ["--size=64x48", "--pixel-format=yuv420p10le"], "4 frames"),
    ],
)
def test_noise_of_one_percent_scores_about_40_db(score, name, options, said):
    scores, messages, _ = score(name, *options, metric="psnr:color=y")
    assert scores == pytest.approx([39.9] * 4, abs=0.2) and said in messages and "likely" not in messages


@pytest.mark.parametrize(
    ("name", "options", "code", "said"),
    [
        ("raw-10-bit", ["--size=64x48"], 1, "likely has 10 bits"),
        ("raw-10-bit", ["--size=64x48", "--pixel-format=yuv420p16le"], 1, "likely has 10 bits"),
        ("raw-8-bit", ["--size=64x48", "--pixel-format=yuv420p10le"], 1, "likely has 8 bits"),
        ("sdr-against-pq", [], 1, "differ in transfer curves"),
        ("sdr-against-pq", [], 1, "and in colour primaries"),
        ("sdr-against-pq", ["--as-stored"], 0, "frames scored"),
        ("pq", ["-m", "display-nlpd"], 0, "transfer=pq"),
        ("variable-rate", [], 0, "has 30 frames a second and"),
        ("identical-first-frame", [], 0, "5 frames scored, 1 identical"),
        ("bad-checksum", [], 1, "prediction.mkv"),
        ("no-decoder.mp4", [], 1, "no decoder"),
        ("first-part-damaged.exr", [], 1, "damaged"),
    ],
)
def test_what_is_wrong_is_named(score, name, options, code, said):
    scores, messages, result = score(name, *options)
    assert result.exit_code == code and said in messages
    assert code == 0 or (not scores and len(result.stdout.splitlines()) == 1)


def test_pq_read_as_pq_is_quiet(score):
    assert "warning" not in score("pq", "-m", "display-nlpd:transfer=pq")[1].replace("warning: compiling", "")


def test_the_pooled_psnr_is_that_of_the_mean_error(score):
    errors = score("identical-first-frame", metric="rmse")[0]
    assert f"pooled {-10 * np.log10(np.mean(np.square(errors))):.4g}" in score("identical-first-frame")[1]


@pytest.mark.parametrize("pixel_format", ["bgra", "gbrap", "rgba64be"])
def test_transparent_video_scores_as_images_do(pixel_format, cli, caplog):
    samples = np.dstack([CLIP[0], CLIP[1, ..., 0]])
    Image.fromarray(samples).save("a.png")
    Image.fromarray(CLIP[0]).save("b.png")
    with av.open("a.nut", "w") as container:
        stream = container.add_stream("rawvideo", 25, width=72, height=48, pix_fmt=pixel_format)
        container.mux(stream.encode(av.VideoFrame.from_ndarray(samples, "rgba")))
    write_video("b.nut", CLIP[:1], "rgb24")
    expected = tp.score("a.png", "b.png", "rmse", background="teal")[0]["rmse"]
    caplog.clear()
    assert tp.score("a.nut", "b.nut", "rmse", background="teal")[0]["rmse"] == pytest.approx(
        expected, rel=0.01
    )
    assert "transparent" in caplog.text


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("turns", [1, 2, 3])
def test_every_orientation(turns, mirrored, cli):
    with av.open("a.mov", "w") as container:
        stream = container.add_stream("png", 25, width=72, height=48, pix_fmt="rgb24")
        if not hasattr(stream, "set_display_rotation"):
            pytest.skip("this PyAV cannot write an orientation")
        stream.set_display_rotation(90 * turns, hflip=mirrored)
        container.mux(stream.encode(av.VideoFrame.from_ndarray(CLIP[0], "rgb24")) + stream.encode())
    shown = np.rot90(CLIP[0], turns)[:, :: -1 if mirrored else 1]
    write_video("b.nut", np.ascontiguousarray(shown)[None], "rgb24")
    assert [row["rmse"] for row in tp.score("a.mov", "b.nut", "rmse")] == [0]


def test_float_video(cli):
    (CLIP / np.float32(255))[..., [1, 2, 0]].transpose(0, 3, 1, 2).astype("<f4").tofile("a.yuv")
    write_video("b.nut", CLIP, "rgb24")
    rows = tp.score("a.yuv", "b.nut", "rmse", size="72x48", pixel_format="gbrpf32le")
    assert [row["rmse"] for row in rows] == pytest.approx([0] * 6, abs=1e-7)


def test_a_slice_with_a_wrong_checksum_is_never_scored(cli):
    with av.open("b.mkv", "w") as container:
        stream = container.add_stream(
            "ffv1", 25, width=72, height=48, options={"level": "3", "slicecrc": "1"}
        )
        for image in NOISY:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image, "rgb24")))
    content = bytearray(Path("b.mkv").read_bytes())
    content[len(content) * 3 // 5] ^= 0x10
    Path("a.mkv").write_bytes(content)
    level = av.logging.get_level()
    for _ in range(2):  # FFmpeg's log leaves out what it has just said
        result = cli("score", "a.mkv", "b.mkv", "-m", "rmse")
        assert result.exit_code == 1 and "damaged" in result.stderr
        assert {row["rmse"] for row in read_csv(result.stdout)} == {"0.0"}
    assert av.logging.get_level() == level


@pytest.mark.parametrize(("offset", "numbers"), [(2, [0, 1, 2, 3]), (-2, [2, 3, 4, 5])])
def test_a_frame_offset(offset, numbers, cli):
    write_video("a.y4m", CLIP[2:] if offset > 0 else CLIP)
    write_video("b.y4m", CLIP if offset > 0 else np.concatenate([CLIP[2:], NOISY[:2]]))
    result = cli("score", "a.y4m", "b.y4m", "-m", "rmse", "--frame-offset", offset)
    assert result.exit_code == 0
    assert [(int(row["frame"]), row["rmse"]) for row in read_csv(result.stdout)] == [
        (n, "0.0") for n in numbers
    ]
    assert cli("score", "a.y4m", "b.y4m", "-m", "rmse", "--frame-offset=9").exit_code == 1


def test_a_given_matrix_and_range(cli):
    write_video("a.yuv", CLIP, "yuv444p", "ITU709", is_full=True)
    write_video("b.nut", CLIP, "rgb24")
    command = "score", "a.yuv", "b.nut", "-m", "rmse", "--size=72x48", "--pixel-format=yuv444p"
    right, *wrong = (
        float(read_csv(cli(*command, *options).stdout)[0]["rmse"])
        for options in (["--matrix=bt709", "--range=full"], ["--matrix=bt709"], ["--range=full"])
    )
    assert right < 0.003 < min(wrong) and "bt601" in cli(*command, "--matrix=709").stderr


def test_resizing_equals_pillows_and_is_remembered(cli):
    Image.fromarray(CLIP[0]).resize((36, 30)).save("a.png")
    Image.open("a.png").resize((72, 48), Image.Resampling.BICUBIC).save("b.png")
    assert cli("score", "a.png", "b.png", "-m", "rmse", "--resize", "-o", "s.csv").exit_code == 0
    assert float(read_csv(Path("s.csv").read_text())[0]["rmse"]) < 0.5 / 255
    assert "resize changed" in cli("score", "a.png", "b.png", "-m", "rmse", "-o", "s.csv", "--resume").stderr


def test_an_exr_with_layers(tmp_path):
    planes = np.random.default_rng(0).random((2, 3, 4, 5), np.float32)

    def read(*layers):
        channels = {
            f"{layer}.{c}": plane
            for layer, each in zip(layers, planes, strict=False)
            for c, plane in zip("RGB", each, strict=True)
        }
        OpenEXR.File({"type": OpenEXR.scanlineimage}, channels).write(str(tmp_path / "a.exr"))
        return tp.read_image(tmp_path / "a.exr").numpy()

    np.testing.assert_array_equal(read("beauty"), planes[0])
    np.testing.assert_array_equal(read("ViewLayer.AO", "ViewLayer.Combined"), planes[1])
    with pytest.raises(ValueError, match=r"left\.R.*right\.R"):
        read("left", "right")


def test_a_deep_exr_is_named(tmp_path):
    samples = np.empty((2, 2), object)
    for place in np.ndindex(2, 2):
        samples[place] = np.ones(2, np.float32)
    header = {"type": OpenEXR.deepscanline, "compression": OpenEXR.ZIPS_COMPRESSION}
    OpenEXR.File(header, dict.fromkeys("RGBAZ", samples)).write(str(tmp_path / "a.exr"))
    with pytest.raises(ValueError, match="deep EXR"):
        tp.read_image(tmp_path / "a.exr")


@pytest.mark.parametrize(("name", "warns"), [("srgb-profile.jxl", False), ("linear-profile.jxl", True)])
def test_the_profile_of_a_lossless_jpeg_xl_is_read(name, warns, caplog):
    stored = torch.from_numpy(imagecodecs.jpegxl_decode((FAULTS / name).read_bytes())).permute(2, 0, 1) / 255
    assert torch.equal(tp.read_image(FAULTS / name), stored) and bool(caplog.records) == warns
    assert ((tp.read_image(FAULTS / name, to_srgb=True) - stored).mean() > 0.1) == warns
