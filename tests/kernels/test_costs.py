"""Costs that can be counted rather than timed."""

import subprocess
import sys

import pytest
import torch

import torch_perceptual as tp
from tests.costs import Operators, images, kept_inputs, step_of


@pytest.mark.parametrize(
    ("metric", "channels"),
    [
        (tp.NLPD(), 1),
        (tp.NLPD(color="ycbcr", learnable=True), 3),
        (tp.AdaptiveDistortion(), 3),
        (tp.TextureNLPD(), 3),
        (tp.TextureNLPD(preset="sharp_v1"), 3),
    ],
)
def test_little_is_kept_for_backward_beyond_the_two_inputs(metric, channels):
    assert kept_inputs(metric, *images((2, channels, 64, 64), "cpu")) <= 1.5


def test_the_reference_keeps_at_most_25_inputs():
    with tp.backend("reference"):
        assert kept_inputs(tp.TextureNLPD(preset="sharp_v2"), *images((2, 3, 128, 128), "cpu")) <= 25


@pytest.mark.parametrize("metric", [tp.TextureNLPD(), tp.AdaptiveDistortion(), tp.WeberDistance()])
def test_only_the_first_call_reads_values(metric):
    step, reads = step_of(metric, *images((2, 3, 16, 16), "cpu")), []
    for _ in range(2):
        with torch.autograd.profiler.profile() as profile:
            step()
        reads.append(any("_local_scalar_dense" in event.name for event in profile.function_events))
    assert reads == [True, False]


def modules_after(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules)"
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout.split()
    )


def test_help_does_not_wait_for_torch():
    loaded = modules_after("from torch_perceptual.cli import app; app(['score', '--help'])")
    assert "Examples:" in loaded and not loaded & {"torch", "numpy"}


@pytest.mark.parametrize(("backend", "needed"), [("reference", set()), ("auto", {"numba", "scipy"})])
def test_a_loss_loads_nothing_that_it_does_not_need(backend, needed, monkeypatch):
    """Numba itself imports SciPy."""
    monkeypatch.setenv("TORCH_PERCEPTUAL_BACKEND", backend)
    loaded = modules_after(
        "import torch, torch_perceptual as tp; x = torch.rand(3, 8, 8); tp.load; "
        "[m(x / 2, x) for m in (tp.NLPD(), tp.AdaptiveDistortion(), tp.WeberDistance(), tp.SCIELAB())]"
    )
    heavy = "numba triton torch._dynamo torchvision scipy matplotlib typer rich kornia PIL torchmetrics"
    assert loaded & set(heavy.split()) == needed


def test_alignment_dispatches_few_operators():
    step = step_of(tp.Aligned(torch.nn.functional.l1_loss), *images((8, 3, 256, 256), "cpu"))
    step()
    with Operators() as operators:
        step()
    assert len(operators.calls) <= 800
