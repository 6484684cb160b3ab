import importlib.util
import os
import signal
import sys
from unittest import mock

import pytest
import torch
from typer.testing import CliRunner

import torch_perceptual as tp
from tests.kernels import interpreter
from torch_perceptual.cli import app

IS_CI = bool(os.environ.get("CI"))


def skipping(*_, **__):
    return lambda _: lambda *_: pytest.skip("needs hypothesis")


if importlib.util.find_spec("hypothesis") or IS_CI:
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
    settings.load_profile("seeded")
else:  # the examples that stand beside the properties still run
    sys.modules["hypothesis"] = mock.MagicMock(given=skipping, settings=lambda **_: lambda test: test)


def missing_package(error):
    """Outside CI, a test that needs a package which is not installed is skipped."""
    while error is not None and not IS_CI:
        if isinstance(error, ModuleNotFoundError) and not error.name.startswith(
            ("torch_perceptual", "tests")
        ):
            return error.name
        if "this OpenImageIO has no reader" in str(error):
            return "OpenImageIO 3.2"
        error = error.__cause__ or error.__context__
    return None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    call = getattr(report, "call", None)
    if report.failed and call and (name := missing_package(call.excinfo.value)):
        report.outcome, report.longrepr = "skipped", (str(collector.path), 0, f"needs {name}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except Exception as error:
        if name := missing_package(error):
            pytest.skip(f"needs {name}")
        raise


def pytest_collection_modifyitems(items):
    """Leave out the cases that need an absent GPU, and those that would run the same code twice."""

    def is_left_out(item):
        if item.get_closest_marker("gpu") and not torch.cuda.is_available():
            return True
        return hasattr(item, "callspec") and getattr(item.module, "is_repeat", lambda _: False)(item)

    items[:] = [item for item in items if not is_left_out(item)]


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
