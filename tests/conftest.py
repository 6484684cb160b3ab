import importlib.util
import os
import signal

import hypothesis
import pytest
import torch
from typer.testing import CliRunner

import torch_perceptual as tp
from tests.kernels import interpreter
from torch_perceptual._cli import app

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is imported


@pytest.fixture(scope="session")
def quick_interpreter():
    if importlib.util.find_spec("triton"):
        interpreter.hurry()


if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # for the notebooks and scripts that tests start


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["auto", "reference"])
def backend(request):
    """Run a test with the kernels wherever they apply, and without them."""
    with tp.backend(request.param):
        yield request.param


@pytest.fixture
def press_ctrl_c():
    """A function that interrupts this process, also in a background job, which ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda *_: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run the command line in `tmp_path`. Any exception but an exit fails the test."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
