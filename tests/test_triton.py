"""What the interpreter alone would hide. Run as a script, this file builds every kernel for real GPUs."""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from images import random_pair, value_and_gradient
from launches import count, watched
from measure import Operators
from processes import python

import torch_perceptual as tp
from torch_perceptual._kernels import adaptive, nlpd

triton = pytest.importorskip("triton")

pytestmark = pytest.mark.usefixtures("quick_interpreter")
on_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
interpreted = pytest.mark.skipif(torch.cuda.is_available(), reason="needs the interpreter")

# With the bytes of shared memory that a block may have without asking for more.
TARGETS = {
    ("cuda", 75, 32): 48 << 10,
    ("cuda", 80, 32): 48 << 10,
    ("cuda", 90, 32): 48 << 10,
    ("hip", "gfx942", 64): 64 << 10,
}


def run_operators(count, height, width, new=torch.rand):
    """Every kernel once, with all its options on."""
    images, weights = (new(count, 3, height, width), new(count, 3, height, width)), (new(2), new(2, 5, 5))
    shares = new(count, sum(h * w for h, w in nlpd.level_sizes(height, width, 2)))
    squares, kept, _ = nlpd._forward("triton", *images, shares, *weights, "ycbcr", True, 1.0, True, True)
    nlpd._backward("triton", squares, kept, (3, height, width), "ycbcr")
    adaptive._forward("triton", *images, new(count, height * width), new(2), None, [-1, -2], 5, True)


def build_everything():
    """Through the launcher itself, so that the signatures are those of real calls."""
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import JITFunction

    class Driver:
        get_current_target = staticmethod(lambda: GPUTarget(*target))
        get_current_device = staticmethod(lambda: target)
        get_current_stream = staticmethod(lambda _: 0)

    def build(function, *arguments, **options):
        built[target, function.fn.__module__, function.__name__].add(
            run(function, *arguments, **options | {"warmup": True})
        )

    built, run, JITFunction.run = defaultdict(set), JITFunction.run, build
    triton.runtime.driver.set_active(Driver())
    for target in TARGETS:  # noqa: B007
        run_operators(1, 1, 1)
        run_operators(16, 32, 48)
    report = []
    for (target, _, name), (kernel, *others) in built.items():
        usage = ""
        if target[0] == "cuda":
            with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
                file.write(kernel.asm["cubin"])
                file.flush()
                usage = subprocess.check_output(
                    [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
                )
        has_atomics = "tt.atomic" in kernel.asm["ttir"]
        report.append([target, name, len(others), kernel.metadata.shared, has_atomics, usage])
    print(json.dumps(report))


def test_every_kernel_builds_once_without_spills_or_atomics(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    result = python(__file__, env=environment | {"PYTHONPATH": os.pathsep.join(sys.path)})
    assert result.returncode == 0, result.stderr[-3000:]
    report = json.loads(result.stdout.splitlines()[-1])
    sources = [path.read_text() for path in Path(nlpd.__file__).parent.glob("*_triton.py")]
    assert len(report) == len(TARGETS) * "".join(sources).count("@kernel")
    for target, name, variants, shared, has_atomics, usage in report:
        assert not variants and not has_atomics and shared <= TARGETS[tuple(target)], name
        if target[0] == "cuda":
            assert re.findall(r"(?:STACK|LOCAL):(\d+)", usage) == ["0", "0"], f"{name}: {usage}"


def assert_inside(launch, addresses):
    tensors = [argument for argument in launch.arguments if isinstance(argument, torch.Tensor)]
    inside = [(t.data_ptr() <= addresses) & (addresses < t.data_ptr() + t.nbytes) for t in tensors]
    assert np.any(inside, 0).all()


@interpreted
def test_no_launch_reads_what_it_writes_or_writes_twice():
    with watched() as launches:
        run_operators(2, 25, 21)
    assert len(launches) == 13
    for launch in launches:
        reads, writes = np.concatenate(launch.reads), np.concatenate(launch.writes)
        assert len(np.unique(writes)) == len(writes) and not np.isin(reads, writes).any()
        assert_inside(launch, np.concatenate([reads, writes]))


@interpreted
@pytest.mark.filterwarnings("ignore:invalid value", "ignore:divide by zero")
@pytest.mark.parametrize("shape", [(100_000, 160, 160), (5, 23_000, 23_000)])
def test_grids_and_offsets_hold_for_huge_batches(shape, monkeypatch):
    """Only the last program of each launch runs, on tensors that have addresses but no memory."""
    from triton.runtime import interpreter

    from torch_perceptual._kernels import adaptive_triton, nlpd_triton

    builder, addresses, launches, places = interpreter.interpreter_builder, [], [], {}

    def place(tensor):
        return places.setdefault(id(tensor), (tensor, (len(places) + 1) << 44))[1]

    def pointer(argument):
        if not isinstance(argument, torch.Tensor):
            return convert(argument)
        kind = triton.language.pointer_type(triton.language.float32)
        return triton.language.tensor(
            interpreter.TensorHandle(np.array([place(argument)], np.uint64), kind), kind
        )

    def touch(pointers, mask):
        addresses.append(pointers.data[mask.data.astype(bool)].ravel().astype(np.int64))
        return interpreter.TensorHandle(np.ones(pointers.data.shape, np.float32), triton.language.float32)

    def launch(function, programs, *arguments):
        assert programs < 2**31 and all(a < 2**31 for a in arguments if isinstance(a, int))
        addresses.clear()
        monkeypatch.setattr(
            builder, "set_grid_idx", lambda *_: setattr(builder, "grid_idx", (programs - 1, 0, 0))
        )
        function[(1,)](*arguments)
        for address in np.concatenate(addresses)[::7]:
            tensor = list(places.values())[(address >> 44) - 1][0]
            # An offset that wrapped would be negative, or far from the last image.
            assert tensor.nbytes < 2**30 or 0.4 < (address - place(tensor)) / tensor.nbytes < 1
        launches.append(function)

    convert, executor = interpreter._implicit_cvt, interpreter.GridExecutor
    monkeypatch.setattr(interpreter, "_implicit_cvt", pointer)
    monkeypatch.setattr(executor, "_init_args_hst", lambda _, *given: given)
    monkeypatch.setattr(executor, "_restore_args_dev", lambda *_: None)
    monkeypatch.setattr(builder, "create_masked_load", lambda pointers, mask, *_: touch(pointers, mask))
    monkeypatch.setattr(builder, "create_masked_store", lambda pointers, _, mask, *__: touch(pointers, mask))
    for module in (nlpd_triton, adaptive_triton):
        monkeypatch.setattr(module, "launch", launch)
    new, size = partial(torch.empty, device="meta"), shape[1:]
    images = new(shape[0], 3, *size), new(shape[0], 3, *size)
    assert images[0].numel() > 2**32
    call = (*images, None, new(2), new(2, 5, 5), "ycbcr", True, 1.0, True, True)
    outputs = nlpd._forward_outputs(*call)
    nlpd_triton.forward(outputs, *call)
    nlpd_triton.backward(new(images[0].shape), *outputs[:2], (3, *size), "ycbcr")
    call = (*images, new(shape[0], size[0] * size[1]), new(2), None, [-1, -2], 3, True)
    adaptive_triton.forward(adaptive._forward_outputs(*call), *call)
    assert len(launches) == 13


@interpreted
@pytest.mark.parametrize(
    ("metric", "most"), [(tp.NLPD(level_exponent=0.6), 40), (tp.AdaptiveDistortion(), 12)]
)
def test_the_budget_of_launches(metric, most):
    assert count(metric, (1, 1 if most == 40 else 3, 8, 8))[0] <= most


@interpreted
def test_a_launch_reads_no_value_and_makes_no_constant():
    from torch_perceptual._kernels import nlpd_triton

    call = (
        *random_pair(1, 1, 4, 4),
        None,
        torch.rand(2),
        torch.rand(2, 5, 5),
        "channels",
        False,
        0.0,
        True,
        True,
    )
    outputs = nlpd._forward_outputs(*call)
    with pytest.MonkeyPatch.context() as patch, Operators() as operators:
        patch.setattr(nlpd_triton, "launch", lambda *_: None)
        nlpd_triton.forward(outputs, *call)
    assert {str(call) for call in operators.calls} == {"aten.new_empty.default"}


@on_gpu
@pytest.mark.parametrize("metric", [tp.NLPD(color="ycbcr"), tp.AdaptiveDistortion()])
def test_a_cuda_graph_on_a_side_stream_of_the_last_device_repeats_the_bits(metric):
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    pair = [image.to(device) for image in random_pair(2, 3, 70, 90)]
    with tp.backend("triton"):
        expected, graph = value_and_gradient(metric, *pair), torch.cuda.CUDAGraph()
        with torch.cuda.device(device), torch.cuda.graph(graph, stream=torch.cuda.Stream(device)):
            found = value_and_gradient(metric, *pair)
    graph.replay()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


if __name__ == "__main__":
    build_everything()
