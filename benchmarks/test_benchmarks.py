"""The parts of the training benchmarks on which their figures rest."""

import math

import pytest
import torch
import torch.nn.functional as F

from benchmarks.training import artefact_measures as measures
from benchmarks.training.codec import Codec, read_stream, write_stream
from benchmarks.training.codec_runs import bd_rate
from benchmarks.training.study import Study, parser
from tests.images import photograph, write_image


@torch.no_grad()
def test_a_stream_decodes_to_the_codecs_output_and_costs_its_estimate():
    image = photograph()[:, :128, :192]
    codec = Codec(image[None])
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


def test_each_measure_sees_its_artefact_and_is_quiet_on_the_true_image():
    truth, checks = photograph()[None], torch.tensor([[2.0, -2], [-2, 2]]).repeat(256, 256) / 255
    blurred = F.avg_pool2d(truth, 3, 1, 1, count_include_pad=False)

    def in_blocks(images):
        return F.interpolate(F.avg_pool2d(images, 2), scale_factor=2)

    assert (
        measures.blockiness(truth, 4) < 1.05
        and measures.blockiness(truth.lerp(in_blocks(truth), 0.5), 4) > 1.5
    )
    assert abs(measures.mesh(truth, truth, 4)) < 0.3
    assert measures.mesh(truth + checks, truth, 4) == pytest.approx(2 * 24 / 25, rel=0.05)
    lines = (torch.arange(512)[:, None] % 32 == 13).float().expand_as(truth)
    assert abs(measures.mesh(lines, lines, 4)) < 0.01  # a straight line through a tile is no mesh
    assert measures.halo(blurred, truth) < 1e-3 and measures.halo(3 * truth - 2 * blurred, truth) > 0.5
    assert measures.flicker(torch.clone, truth) == 0 and measures.flicker(in_blocks, truth) > 2
    tinted = truth + torch.tensor([0.1, -0.1 * 0.299 / 0.587, 0])[:, None, None]
    assert measures.chroma_psnr(tinted, truth) == pytest.approx(-10 * math.log10(0.0713**2 / 2), abs=1e-3)
