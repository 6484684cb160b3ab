"""The code that Triton compiles, run instruction by instruction. The interpreter hides its faults.

It needs a process without the interpreter, so the checks run as a script.
"""

import json
from functools import partial
from unittest.mock import patch

import pytest
import torch

import torch_perceptual as tp
from benchmarks.speed import gpu, ptx
from tests.images import random_pair
from tests.kernels.test_kernels import assert_agrees
from tests.processes import python

pytest.importorskip("triton")

BUDGETS = {  # launches, and instructions a pixel
    "TextureNLPD": (30, 5000),
    "NLPD, tuned_v1": (20, 3000),
    "NLPD, grey, learnable": (40, 3000),
    "adaptive": (12, 2500),
}


def check_everything():
    ptx.install()
    ran, execute = set(), ptx.execute
    agrees = partial(assert_agrees, "triton")
    with patch.object(ptx, "execute", lambda code, *given: ran.add(code) or execute(code, *given)):
        prediction, target = random_pair(2, 3, 34, 37)
        agrees(tp.TextureNLPD(learnable=True, reduction="none"), prediction, target[0], torch.rand(34, 37))
        agrees(tp.TextureNLPD(preset="score_v1"), *random_pair(1, 9, 66))
        agrees(tp.NLPD(color="luma", levels=3, level_exponent=0.6), *random_pair(3, 2, 5), None, True)
        agrees(tp.AdaptiveDistortion(learnable=True), prediction, target, torch.rand(34, 37))
    counts = {name: (gpu.launches(*gpu.LOSSES[name]), gpu.work(*gpu.LOSSES[name])[0]) for name in BUDGETS}
    print(json.dumps({"kernels": len(ran), "counts": counts}))


@pytest.mark.skipif(torch.__version__ < "2.14", reason="another Triton compiles to other instructions")
def test_every_kernel_agrees_with_the_reference_and_keeps_its_budget():
    from tests.kernels.test_triton import KERNELS

    result = python("-m", __name__, TRITON_INTERPRET=None, CUDA_VISIBLE_DEVICES="-1")
    assert result.returncode == 0, result.stderr[-3000:]
    report = json.loads(result.stdout.splitlines()[-1])
    assert report["kernels"] == KERNELS
    for name, (launches, instructions) in report["counts"].items():
        assert 0 < launches <= BUDGETS[name][0] and 0 < instructions <= BUDGETS[name][1], name


if __name__ == "__main__":
    check_everything()
