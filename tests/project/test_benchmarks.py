"""The parts of the training benchmarks on which their figures rest."""

import pytest
import torch

from benchmarks.training.codec import Codec, Grain, read_stream, write_stream
from benchmarks.training.codec_runs import bd_rate
from benchmarks.training.judges import grid
from benchmarks.training.study import Study, parser
from tests.images import photograph, write_image


@torch.no_grad()
def test_a_stream_decodes_to_the_codecs_output_and_costs_its_estimate():
    image = photograph()[:, :128, :192]
    codec = Codec(image[None])
    codec.grain = Grain()
    decoded, rate = codec(image[None])
    stream = write_stream(codec, image)
    torch.testing.assert_close(read_stream(codec, stream), decoded[0])
    assert 8 * len(stream) / image[0].numel() == pytest.approx(rate.item(), rel=0.02)


@pytest.mark.parametrize(("judge", "sign"), [("PSNR", 1), ("butteraugli", -1)])
def test_a_curve_with_a_quarter_fewer_bits(judge, sign):
    anchor = [{"bpp": 2.0**score, judge: sign * score} for score in (1, 2, 3, 4)]
    curve = [{"bpp": 0.75 * 2.0**score, judge: sign * score} for score in (1.5, 2.5, 3.5, 4.5)]
    assert bd_rate(curve, anchor, judge) == pytest.approx(-0.25)


def test_the_three_sets_of_photographs_are_apart_and_runs_resume(tmp_path):
    for index in range(8):
        write_image(tmp_path / f"images/{index}.png", torch.full((3, 16, 16), index / 255))
    arguments = [str(tmp_path / "images"), "--output", str(tmp_path)]
    search, final = (Study(parser("").parse_args(arguments + more)) for more in (["--choosing"], []))
    sets = final.photographs, search.tests, final.tests
    assert sorted(round(255 * image.max().item()) for images in sets for image in images) == list(range(8))
    assert search.kept("run", lambda: 1) == final.kept("run", lambda: 2) == 1


def test_the_grid_measure_sees_its_period_and_not_noise():
    noise, checks = 5 * torch.randn(4, 3, 128, 128), torch.tensor([[3.0, -3], [-3, 3]]).repeat(64, 64)
    assert grid(noise, 8) < 0.5 and grid(noise + checks, 8) == pytest.approx(3 * 24 / 25, rel=0.05)
