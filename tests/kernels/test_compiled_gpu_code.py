"""The code that Triton compiles, run instruction by instruction. The interpreter hides its faults.

It needs a process without the interpreter, so the checks run as a script.
"""

import ctypes
import json
import sys
from functools import partial
from unittest.mock import patch

import pytest
import torch

import torch_perceptual as tp
from tests.images import random_pair, value_and_gradient
from tests.kernels import gpu_costs as gpu
from tests.kernels import ptx, stub_driver
from tests.kernels.test_kernels import Reweighed, assert_agrees
from tests.processes import python
from torch_perceptual.kernels.aligned import operator as aligned
from torch_perceptual.ops import alignment

triton = pytest.importorskip("triton")

BUDGETS = {  # launches, and instructions a pixel
    "TextureNLPD": (16, 5000),
    "TextureNLPD, with a mask": (20, None),
    "TextureNLPD, sum of terms()": (32, None),
    "NLPD": (16, 3000),
    "NLPD, grey, learnable": (40, None),
    "adaptive": (12, 2500),
}


def check_everything(capability):
    ptx.install(int(capability))
    ran, execute = set(), ptx.execute
    agrees = partial(assert_agrees, "triton")
    with patch.object(ptx, "execute", lambda code, *given: ran.add(code) or execute(code, *given)):
        prediction, target = random_pair(2, 3, 34, 37)
        agrees(
            tp.TextureNLPD(preset="sharp_v2", learnable=True, reduction="none"),
            prediction,
            target[0],
            torch.rand(34, 37),
        )
        agrees(
            Reweighed(tp.TextureNLPD(preset="sharp_v2", color="channels", reduction="none")),
            *random_pair(2, 9, 11),
        )
        agrees(tp.TextureNLPD(preset="score_v1"), *random_pair(1, 9, 66))
        agrees(tp.NLPD(color="luma", levels=3, level_exponent=0.6), *random_pair(3, 2, 5), None, True)
        agrees(tp.AdaptiveDistortion(learnable=True), prediction, target, torch.rand(34, 37))
        agrees(tp.NLPD(divisor="target", levels=2), *random_pair(3, 7, 9))
        agrees(tp.NLPD(levels=3), *random_pair(1, 150, 410))  # its finest levels get launches of their own
        shift = 9 * torch.rand(2, 2, 34, 37) - 4
        torch.testing.assert_close(aligned.warp(prediction, shift), alignment.warp(prediction, shift))
    work = {name: gpu.work(*gpu.LOSSES[name])[0] for name in ("TextureNLPD", "NLPD", "adaptive")}
    return {"kernels": len(ran), "work": work}


def check_launches():
    """Return what reaches the driver through the shortcuts, and through Triton's ordinary launches."""
    stub, seen = stub_driver.install(), []
    from torch_perceptual.kernels import triton_tools as launching

    def on_launch(config, function, parameters):
        given = sys._getframe(1)
        while given.f_code is not launching.launch.__code__:
            given = given.f_back
        kinds = {int: ctypes.c_int32, float: ctypes.c_float}
        for argument, address in zip(given.f_locals["arguments"], parameters, strict=False):
            kind = kinds.get(type(argument), ctypes.c_uint64)
            expected = argument.data_ptr() if isinstance(argument, torch.Tensor) else argument
            seen.append(kind.from_address(address).value == kind(expected).value)
        seen.append(
            [function, *config[:7], *config[8:10]]
        )  # the grid, the block, shared memory and the stream

    pointers = ctypes.POINTER(ctypes.c_uint), ctypes.c_void_p, ctypes.POINTER(ctypes.c_void_p)
    report = {"launches": {name: gpu.launches(*gpu.LOSSES[name], stub) for name in BUDGETS}}
    report["has shortcuts"] = all(launching._shortcuts.values())
    callback = ctypes.CFUNCTYPE(None, *pointers)(on_launch)
    ctypes.c_void_p.in_dll(stub, "on_launch").value = ctypes.cast(callback, ctypes.c_void_p).value
    for way in ("shortcuts", "ordinary"):
        for loss, channels in gpu.LOSSES.values():
            value_and_gradient(loss, *random_pair(2, channels, 40, 50))
        report[way], seen = seen, []
        launching._shortcuts = dict.fromkeys(launching._shortcuts)
    report["falls back"] = launching._shortcut(object(), 0, ()) is None
    return report


def reported(check, *arguments):
    result = python(
        "-m", __name__, check.__name__, *arguments, TRITON_INTERPRET=None, CUDA_VISIBLE_DEVICES="-1"
    )
    assert result.returncode == 0, result.stderr[-3000:]
    version, report = json.loads(result.stdout.splitlines()[-1])
    assert version == triton.__version__
    return report


@pytest.mark.parametrize("capability", [90, pytest.param(80, marks=pytest.mark.slow)])
def test_every_kernel_agrees_with_the_reference_and_keeps_its_budget(capability, request):
    from tests.kernels.test_triton import KERNELS

    report = reported(check_everything, capability)
    assert report["kernels"] == KERNELS
    if triton.__version__.startswith("3.5."):
        reason = "Triton 3.5 emits up to a third more instructions, which exceeds every budget"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    for name, instructions in report["work"].items():
        assert 0 < instructions <= BUDGETS[name][1], name


def has_real_driver():
    try:
        return bool(ctypes.CDLL("libcuda.so.1"))
    except OSError:
        return False


@pytest.mark.skipif(has_real_driver(), reason="torch loads NVIDIA's driver before the stub can take its name")
def test_the_shortcut_hands_the_driver_what_an_ordinary_launch_does():
    report = reported(check_launches)
    assert report["has shortcuts"] and report["falls back"]
    assert (
        len(report["shortcuts"]) > 500
        and all(report["shortcuts"])
        and report["shortcuts"] == report["ordinary"]
    )
    for name, launches in report["launches"].items():
        assert 0 < launches <= BUDGETS[name][0], name


if __name__ == "__main__":
    print(json.dumps([triton.__version__, globals()[sys.argv[1]](*sys.argv[2:])]))
