"""Ranges, crops and PSNR; and the ways in which a run could give wrong scores without a word."""

import json
import math
import os
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import torch
from skimage import color, metrics

import torch_perceptual as tp
from tests.evaluation.test_score import read_csv
from tests.images import random_pair, write_folders, write_image
from torch_perceptual.evaluation import heat_maps


def test_ten_bits_in_a_sixteen_bit_file(cli, tmp_path):
    pair = [(1023 * image).round() for image in random_pair(3, 16, 20)]
    for name, image in zip("ab", pair, strict=True):
        Path(f"{name}.png").write_bytes(
            imagecodecs.png_encode(image.permute(1, 2, 0).contiguous().numpy().astype(np.uint16))
        )
    right = tp.NLPD(color="luma")(pair[0] / 1023, pair[1] / 1023).item()
    (row,) = read_csv(cli("score", "a.png", "b.png", "--data-range", 1023).stdout)
    assert float(row["nlpd"]) == pytest.approx(right, rel=1e-5)
    own = {
        "own": tp.NLPD(color="luma", data_range=1023),
        "text": "nlpd:data_range=1023",
    }
    (row,) = tp.score("a.png", "b.png", own)
    assert list(row.values())[2:] == pytest.approx([right, right], rel=1e-4)
    for metric in ("nlpd", tp.NLPD(data_range=(-1, 1))):
        with pytest.raises(ValueError, match="--data-range"):
            tp.score("a.png", "b.png", metric)
    assert "span" in cli("score", "a.png", "b.png", "--data-range", "0,255").stderr


def test_psnr_equals_scikit_image(cli, tmp_path):
    pairs = write_folders(tmp_path, ["a.png", "b.png"])
    write_image(Path("out/b.png"), pairs["b.png"][1])
    y, x = (image.permute(1, 2, 0).double().numpy() for image in pairs["a.png"])
    expected = [
        metrics.peak_signal_noise_ratio(x, y, data_range=1),
        metrics.peak_signal_noise_ratio(
            color.rgb2ycbcr(x)[..., 0], color.rgb2ycbcr(y)[..., 0], data_range=255
        ),
    ]
    for flags in (["--maps=maps"], ["--resume"]):
        result = cli("score", "out", "clean", "-m", "psnr", "-m", "psnr:color=y", "-o", "s.json", *flags)
        first, second = json.loads(Path("s.json").read_text(), parse_constant=pytest.fail)
        assert list(first.values())[2:] == pytest.approx(expected, abs=1e-4) and second["psnr"] == math.inf
        assert (
            result.exit_code == 0 and "higher is better" in result.stderr and "dropped" not in result.stderr
        )
        assert result.stderr.index("a.png") < result.stderr.index("b.png")  # the worst comes first


def test_cropping_to_the_common_size(cli, tmp_path):
    y, x = (
        write_image(Path("a.png"), torch.rand(3, 16, 21)),
        write_image(Path("b.png"), torch.rand(3, 18, 20)),
    )
    (row,) = read_csv(cli("score", "a.png", "b.png", "-m", "rmse", "--crop-to-common", "--crop=2").stdout)
    assert float(row["rmse"]) == pytest.approx((y[:, 2:14, 2:18] - x[:, 2:14, 2:18]).square().mean().sqrt())


@pytest.mark.parametrize(("target", "suffixes"), [("a_real", ["_fake", "_real"]), ("a", ["_fake"])])
def test_one_folder_holds_both(target, suffixes, tmp_path):
    for name in ("a_fake", target):
        write_image(tmp_path / f"f/{name}.png", torch.rand(3, 8, 8))
    (row,) = tp.score(tmp_path / "f", tmp_path / "f/../f", drop_suffix=suffixes)
    assert (Path(row["prediction"]).stem, Path(row["target"]).stem) == ("a_fake", target) and row["nlpd"] > 0


class TestResume:
    @pytest.fixture(autouse=True)
    def first_run(self, cli, tmp_path):
        write_folders(tmp_path, ["a.png", "b.png", "c.png"])
        tp.NLPD(color="luma").save("m.json")
        self.run = lambda *flags: cli(
            "score", "out", "clean", "-m", "m.json", "-o", "s.csv", "--resume", *flags
        )
        self.run()
        self.table = Path("s.csv").read_text()

    def test_changed_images_are_scored_again(self):
        for name in ("out/a.png", "clean/c.png"):
            before = os.stat(name)
            write_image(Path(name), torch.rand(3, 16, 20))
            os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))
        os.utime("out/b.png")
        assert "2 rows" in self.run().stderr
        found = [float(row["m.json"]) for row in read_csv(Path("s.csv").read_text())]
        assert found == pytest.approx([row["nlpd"] for row in tp.score("out", "clean")], rel=1e-5)
        assert "dropped" not in self.run().stderr

    @pytest.mark.parametrize(
        "flag",
        [
            "--crop=1",
            "--round-luma",
            "--data-range=200",
            "--background=black",
            "--to-srgb",
            "--crop-to-common",
        ],
    )
    def test_changed_options_are_refused_and_lose_nothing(self, flag):
        result = self.run(flag)
        assert result.exit_code == 2 and flag[2:].split("=")[0].replace("-", "_") in result.stderr
        assert Path("s.csv").read_text() == self.table and self.run().exit_code == 0

    def test_so_are_changed_weights(self):
        tp.NLPD(levels=5).save("m.json")
        assert "the metric m.json" in self.run().stderr and Path("s.csv").read_text() == self.table


@pytest.mark.parametrize(
    "message",
    [
        "MPS backend out of memory (MPS allocated: 9 GB)",
        "DefaultCPUAllocator: not enough memory: you tried to allocate 8 bytes.",
        "std::bad_alloc",
    ],
)
def test_every_systems_lack_of_memory_is_recognized(message, tmp_path, monkeypatch, caplog):
    def greedy(prediction, *_):
        if not isinstance(prediction, torch.Tensor) or len(prediction) > 1:
            raise RuntimeError(message)
        return torch.ones(1)

    write_folders(tmp_path, ["a.png", "b.png"])
    monkeypatch.setattr(heat_maps, "draw", greedy)
    rows = tp.score(tmp_path / "out", tmp_path / "clean", {"m": greedy}, maps=tmp_path / "maps")
    assert [row["m"] for row in rows] == [1, 1] and caplog.text.count("out of memory") == 2


def test_an_unwritable_folder_is_tried_once(tmp_path, monkeypatch):
    write_folders(tmp_path, ["a.png"])
    tries = []

    def refuse(*arguments, **_):
        tries.append(arguments)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(PermissionError, match=r"cannot write.*denied"):
        tp.score(tmp_path / "out", tmp_path / "clean", output=tmp_path / "s.csv")
    assert len(tries) == 1


def test_check_reports_each_backend(cli, monkeypatch):
    monkeypatch.setattr("torch_perceptual.cli.checkup._SHAPE", (1, 3, 32, 32))
    result = cli("check", "--device=cpu")
    rows = [line.split(" | ") for line in result.stdout.splitlines() if "| numba |" in line]
    assert result.exit_code == 0 and len(rows) == 4 and all(0 < float(row[3]) < 1e-3 for row in rows)
    monkeypatch.setattr("torch_perceptual.kernels.probing.faults", {})
    monkeypatch.setattr("torch_perceptual.kernels.adaptive.cpu._walk", None)
    result = cli("check", "--device=cpu")
    assert result.exit_code == 1 and "| adaptive | reference, since" in result.stdout
