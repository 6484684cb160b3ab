import shutil
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import torch

import torch_perceptual as tp
from tests.evaluation.test_score import read_csv
from tests.images import photograph, write_image
from torch_perceptual.files import streams

CLIP = np.stack(
    [(255 * photograph()[:, 60 + n : 108 + n, 150:222]).round().byte().permute(1, 2, 0) for n in range(6)]
)
NOISY = (CLIP + np.random.default_rng(0).normal(0, 6, CLIP.shape)).clip(0, 255).astype(np.uint8)
CODECS = {".y4m": "rawvideo", ".yuv": "rawvideo", ".mkv": "ffv1", ".mp4": "libx264", ".nut": "rawvideo"}


def by_the_standard(image, pixel_format, matrix, is_full):
    """FFmpeg's own conversion to full range is off by up to a code."""
    step, (red, _, blue) = 4 if "10" in pixel_format else 1, np.moveaxis(image / 255, -1, 0)
    weights = {"ITU601": (0.299, 0.587, 0.114), "ITU709": (0.2126, 0.7152, 0.0722)}[matrix]
    luma = image / 255 @ weights
    black, spans = (0, [256 * step - 1] * 2) if is_full else (16 * step, [219 * step, 224 * step])
    chroma = (blue - luma) / (2 - 2 * weights[2]), (red - luma) / (2 - 2 * weights[0])
    planes = np.stack([black + spans[0] * luma, *(128 * step + spans[1] * plane for plane in chroma)]).round()
    frame = av.VideoFrame(*luma.shape[::-1], pixel_format)
    for plane, codes in zip(frame.planes, planes, strict=True):
        np.frombuffer(plane, "<u2" if step > 1 else "u1").reshape(len(codes), -1)[:, : plane.width] = codes
    return frame


def write_video(name, clip=CLIP, pixel_format="yuv420p", matrix=None, is_full=False, **options):
    Path(name).parent.mkdir(exist_ok=True)
    with av.open(name, "w", options=options) as container:
        stream = container.add_stream(CODECS[Path(name).suffix], 25)
        stream.height, stream.width, stream.pix_fmt = *clip.shape[1:3], pixel_format
        stream.codec_context.color_range = 2 if is_full else 0
        if matrix:
            stream.codec_context.colorspace = {"ITU709": 1, "ITU601": 5}[matrix]
        for image in clip:
            if pixel_format.startswith("yuv444"):
                frame = by_the_standard(image, pixel_format, matrix, is_full)
            else:
                frame = av.VideoFrame.from_ndarray(image, "rgb24")
                if pixel_format.startswith(("yuv", "nv")):
                    frame = frame.reformat(
                        format="yuv420p", dst_colorspace=matrix or "ITU601", dst_color_range=1
                    )
            container.mux(stream.encode(frame.reformat(format=pixel_format)))
        container.mux(stream.encode())


def ffmpeg_psnr_y(*names):
    """By the filter itself."""
    if not hasattr(av.VideoFrame, "metadata"):
        pytest.skip("this PyAV cannot read the filter's result")
    with av.open(names[0]) as first, av.open(names[1]) as second:
        graph, frames = av.filter.Graph(), [list(each.decode(video=0)) for each in (first, second)]
        sources = [
            graph.add_buffer(width=72, height=48, format=each[0].format, time_base=each[0].time_base)
            for each in frames
        ]
        psnr, sink = graph.add("psnr"), graph.add("buffersink")
        for index, source in enumerate(sources):
            source.link_to(psnr, 0, index)
        psnr.link_to(sink)
        graph.configure()
        for source, each in zip(sources, frames, strict=True):
            for frame in [*each, None]:
                source.push(frame)
        return [float(sink.pull().metadata["lavfi.psnr.psnr.y"]) for _ in frames[0]]


@pytest.mark.parametrize("pixel_format", ["yuv420p", "yuv422p10le"])
def test_psnr_y_equals_ffmpegs_and_raw_equals_y4m(pixel_format, cli):
    write_video("coded.mp4", NOISY, pixel_format)
    for name in ("clean.y4m", "clean.yuv"):
        write_video(name, CLIP, pixel_format, strict="-1")
    result = cli("score", "coded.mp4", "clean.y4m", "-m", "psnr:color=y", "-m", "nlpd")
    rows = read_csv(result.stdout)
    assert [row["frame"] for row in rows] == list("012345") and "coded.mp4: 6 frames" in result.stderr
    assert [float(row["psnr:color=y"]) for row in rows] == pytest.approx(
        ffmpeg_psnr_y("coded.mp4", "clean.y4m"), abs=1e-4
    )
    raw = tp.score("coded.mp4", "clean.yuv", size="72x48", pixel_format=pixel_format)
    assert [row["nlpd"] for row in raw] == pytest.approx([float(row["nlpd"]) for row in rows])


@pytest.mark.parametrize("pixel_format", ["yuv444p", "yuv444p10le"])
@pytest.mark.parametrize("is_full", [False, True])
@pytest.mark.parametrize("matrix", ["ITU601", "ITU709"])
def test_range_and_matrix_are_honoured(matrix, is_full, pixel_format, cli, caplog):
    write_video("a.mkv", CLIP, pixel_format, matrix, is_full)
    write_video("rgb.mkv", CLIP, "bgr0")
    rows = tp.score("a.mkv", "rgb.mkv", "rmse")
    assert max(row["rmse"] for row in rows) < 0.003 and not caplog.records


def test_frames_score_as_images_do(cli):
    write_video("a.mkv", NOISY, "bgr0")
    write_video("b.nut", CLIP, "rgb24")
    expected = tp.NLPD(color="luma", reduction="none")(
        *(torch.from_numpy(clip).movedim(-1, 1) for clip in (NOISY, CLIP))
    )
    assert [row["nlpd"] for row in tp.score("a.mkv", "b.nut", batch_pixels=8000)] == pytest.approx(
        expected, rel=1e-5
    )


def test_an_untagged_video_is_read_like_its_partner_and_that_is_said(cli):
    write_video("tagged.mkv", matrix="ITU709")
    write_video("plain.y4m", matrix="ITU709")
    write_video("packed.nut", matrix="ITU709", pixel_format="nv12")
    for name, said in (("tagged.mkv", "that of the other"), ("packed.nut", "BT.601")):
        result = cli("score", name, "plain.y4m", "-m", "rmse")
        assert {row["rmse"] for row in read_csv(result.stdout)} == {"0.0"} and result.stderr.count(said) == 1


@pytest.mark.parametrize(("tag", "is_said"), [(b"420paldv", True), (b"420mpeg2", False), (b"420jpeg", False)])
def test_different_sitings_of_chroma_are_said(tag, is_said, cli, caplog):
    write_video("plain.y4m")
    for name, siting in (("target.y4m", b"420mpeg2"), ("prediction.y4m", tag)):
        Path(name).write_bytes(Path("plain.y4m").read_bytes().replace(b"420jpeg", siting, 1))
    tp.score("prediction.y4m", "target.y4m")
    assert ("different sitings of chroma" in caplog.text) == is_said


def test_folders_pair_by_name_and_resume(cli):
    for name, clip in {
        "out/a.mp4": NOISY,
        "out/b.mkv": NOISY[:4],
        "clean/a.y4m": CLIP,
        "clean/b.y4m": CLIP[:4],
    }.items():
        write_video(name, clip)
    result = cli("score", "out", "clean", "-m", "rmse", "-o", "s.csv")
    assert result.exit_code == 0 and "a.mp4: 6 frames" in result.stderr and "b.mkv: 4 frames" in result.stderr
    whole = Path("s.csv").read_text()
    Path("s.csv").write_text("".join(whole.splitlines(True)[:4]))
    cli("score", "out", "clean", "-m", "rmse", "-o", "s.csv", "--resume")
    found, expected = (
        [float(row["rmse"]) for row in read_csv(text)] for text in (Path("s.csv").read_text(), whole)
    )
    assert found == pytest.approx(expected) and len(found) == 10


def test_different_lengths_and_sizes_name_both(cli):
    for name, clip in {"a.y4m": CLIP, "short.y4m": CLIP[:4], "small.y4m": CLIP[:, :40]}.items():
        write_video(name, clip)
    for name, message in {
        "short.y4m": "short.y4m has 4 frames, but its target a.y4m has 6",
        "small.y4m": "small.y4m is 72×40, but its target a.y4m is 72×48",
    }.items():
        result = cli("score", name, "a.y4m", "-m", "rmse")
        assert result.exit_code == 1 and result.stderr.count(message) == 1


@pytest.mark.parametrize("name", ["a.y4m", "a.yuv", "a.mkv", "a.mp4"])
def test_a_truncated_file_keeps_its_rows(name, cli):
    write_video(name, NOISY, **({"movflags": "faststart"} if name == "a.mp4" else {}))
    whole = shutil.copy(name, f"whole{Path(name).suffix}")
    Path(name).write_bytes(Path(name).read_bytes()[: -15 if name == "a.mp4" else -1500])
    result = cli("score", name, whole, "-m", "rmse", "-o", "s.csv", "--size=72x48")
    rows = read_csv(Path("s.csv").read_text())
    assert result.exit_code == 1 and f"error: {name}" in result.stderr
    assert 2 <= len(rows) < 6 and {row["rmse"] for row in rows} == {"0.0"}


def test_frames_are_streamed(cli, monkeypatch):
    write_video("a.y4m", np.tile(CLIP, (10, 1, 1, 1)))
    decoded, ahead, unpack = [], [], streams.unpacked
    monkeypatch.setattr(streams, "unpacked", lambda *given: decoded.append(1) or unpack(*given))
    tp.score(
        "a.y4m",
        "a.y4m",
        {"m": lambda y, x: ahead.append(len(decoded) / 2 - 2 * len(ahead)) or y[:, 0, 0, 0]},
        batch_pixels=2 * 72 * 48,
    )
    assert len(ahead) == 30 and max(ahead) <= 3


def test_what_is_missing_is_named(cli, monkeypatch):
    write_video("a.yuv")
    assert "needs --size" in cli("score", "a.yuv", "a.yuv").stderr
    assert "over the limit" in cli("score", "a.yuv", "a.yuv", "--size=72x48", "--max-pixels=99").stderr
    monkeypatch.setitem(sys.modules, "av", None)
    result = cli("score", "a.yuv", "a.yuv")
    assert result.exit_code == 2 and "pip install av" in result.stderr


def long_video(name, codec, **options):
    with av.open(name, "w") as container:
        stream = container.add_stream(codec, 25, options=options)
        stream.height, stream.width, stream.pix_fmt = *CLIP.shape[1:3], "yuv420p"
        for image in [*NOISY] * 5:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image, "rgb24")))
        container.mux(stream.encode())
    return Path(name).read_bytes()


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mkv", "ffv1"), ("a.webm", "libvpx-vp9"), ("a.ts", "libx264")]
)
def test_a_truncated_video_is_an_error_also_with_an_offset(name, codec, cli):
    data = long_video(name, codec)
    Path(f"cut{name}").write_bytes(data[: len(data) * 9 // 10])
    assert cli("score", name, name, "-m", "psnr", "--frame-offset", 12).exit_code == 0
    result = cli("score", f"cut{name}", name, "-m", "psnr", "--frame-offset", -12)
    assert result.exit_code == 1 and ("truncated" in result.stderr or "damaged" in result.stderr)


@pytest.mark.parametrize("place", [0.3, 0.41, 0.52, 0.63, 0.74])
def test_a_damaged_slice_is_an_error_in_any_thread(place, cli):
    data = bytearray(long_video("a.mkv", "ffv1", level="3", slices="4", slicecrc="1"))
    data[int(place * len(data))] ^= 0xFF
    Path("damaged.mkv").write_bytes(data)
    assert cli("score", "damaged.mkv", "a.mkv", "-m", "psnr").exit_code == 1


def test_errors_name_their_cause(cli):
    write_video("a.mkv")
    for offset in (6, -6, 9):
        assert "leaves nothing" in cli("score", "a.mkv", "a.mkv", "--frame-offset", offset).stderr
    write_image(Path("a.png"), photograph()[:, :8, :8])
    Path("pairs.csv").write_text("prediction,target\na.png,a.png\na.mkv,a.mkv\n")
    assert "it is a video" in cli("score", "pairs.csv").stderr
