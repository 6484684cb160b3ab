"""What the interpreter alone would hide. Run as a script, this file builds every kernel for real GPUs."""

import json
import re
import subprocess
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_perceptual as tp
from tests.images import random_pair, value_and_gradient
from tests.kernels import ptx
from tests.kernels.interpreter import watched
from tests.processes import python
from torch_perceptual.kernels.adaptive import operator as adaptive
from torch_perceptual.kernels.aligned import operator as aligned
from torch_perceptual.kernels.nlpd import operator as nlpd
from torch_perceptual.kernels.offsets import operator as weights
from torch_perceptual.ops.settings import Form

triton = pytest.importorskip("triton")

pytestmark = pytest.mark.usefixtures("quick_interpreter")
interpreted = pytest.mark.skipif(torch.cuda.is_available(), reason="needs the interpreter")

# With the bytes of shared memory that a block may have without asking for more.
TARGETS = {
    ("cuda", 75, 32): 48 << 10,
    ("cuda", 80, 32): 48 << 10,
    ("cuda", 90, 32): 48 << 10,
    ("hip", "gfx942", 64): 64 << 10,
}


KERNELS = sum(
    path.read_text("utf-8").count("@kernel") for path in Path(nlpd.__file__).parents[1].glob("*/gpu*.py")
)
MOST_REGISTERS = 128  # with more, a GPU runs too few warps at once


def run_operators(count, height, width, new=torch.rand):
    """Every kernel, with all its options on."""
    images, mask = (new(count, 3, height, width), new(count, 3, height, width)), new(count, 1, height, width)
    wanted = nlpd.Inputs(prediction=True, neighbors=True)
    for terms, combines in (
        ("nlpd mse grid texture texture color blocking", True),
        ("nlpd grid texture texture", False),
    ):
        form, parts = (
            Form("ycbcr", False, 0.5, 1.0, 2.0, 0.6, block_power=4, terms=terms, hides_masked=True),
            len(terms.split()),
        )
        given = nlpd.Inputs(*images, mask, new(3), new(3, 5, 5), new(3), new(3), new(parts), new(2))
        found = nlpd._measured("triton", form, combines, wanted, given)
        nlpd._gradients("triton", form, combines, wanted, given, found, new(count, *[parts] * (not combines)))
    adaptive._forward("triton", *images, new(count, height * width), new(2), None, [-1, -2], 3, 0.5, True)
    aligned._forward("triton", images[0], new(count, 2, height, width))
    weights._forward("triton", new(3), new(3), True)


def build_everything():
    """Through the launcher itself, so that the signatures are those of real calls."""
    from triton.runtime.jit import JITFunction

    def build(function, *arguments, **options):
        built[target, function.fn.__module__, function.__name__].add(
            run(function, *arguments, **options | {"warmup": True})
        )

    built, run, JITFunction.run = defaultdict(set), JITFunction.run, build
    for target in TARGETS:
        triton.runtime.driver.set_active(ptx.Driver(target))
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


def test_every_kernel_builds_once_in_few_registers_and_without_atomics():
    result = python("-m", __name__, TRITON_INTERPRET=None)
    assert result.returncode == 0, result.stderr[-3000:]
    report = json.loads(result.stdout.splitlines()[-1])
    assert len(report) == len(TARGETS) * KERNELS
    for target, name, variants, shared, has_atomics, usage in report:
        assert not variants and not has_atomics and shared <= TARGETS[tuple(target)], name
        if target[0] == "cuda":
            assert re.findall(r"(?:STACK|LOCAL):(\d+)", usage) == ["0", "0"], f"{name}: {usage}"
            assert int(re.search(r"REG:(\d+)", usage)[1]) <= MOST_REGISTERS, f"{name}: {usage}"


def assert_inside(launch, addresses):
    tensors = [argument for argument in launch.arguments if isinstance(argument, torch.Tensor)]
    inside = [(t.data_ptr() <= addresses) & (addresses < t.data_ptr() + t.nbytes) for t in tensors]
    assert np.any(inside, 0).all()


@interpreted
def test_no_program_reads_what_another_writes_or_writes_twice():
    with watched() as launches:
        run_operators(2, 25, 21)
    assert len(launches) > KERNELS
    for launch in launches:
        reads, writes = (
            np.concatenate([addresses for _, addresses in each]) for each in (launch.reads, launch.writes)
        )
        assert len(np.unique(writes)) == len(writes)
        writers = {address: program for program, addresses in launch.writes for address in addresses.tolist()}
        for program, addresses in launch.reads:
            assert {writers.get(address, program) for address in addresses.tolist()} <= {program}
        assert_inside(launch, np.concatenate([reads, writes]))


@interpreted
@pytest.mark.filterwarnings("ignore:invalid value", "ignore:divide by zero")
@pytest.mark.parametrize("shape", [(100_000, 160, 160), (200, 2_700, 2_700)])
def test_grids_and_offsets_hold_for_huge_batches(shape, monkeypatch):
    """Only the last program of each launch runs, on tensors that have addresses but no memory."""
    from triton.runtime import interpreter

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
            # An offset that wrapped would be negative, or far from the last image. The GPU fills only a
            # quarter of the grid term's array.
            assert tensor.nbytes < 2**30 or 0.24 < (address - place(tensor)) / tensor.nbytes < 1
        launches.append(function)

    convert, executor = interpreter._implicit_cvt, interpreter.GridExecutor
    monkeypatch.setattr(interpreter, "_implicit_cvt", pointer)
    monkeypatch.setattr(executor, "_init_args_hst", lambda _, *given: given)
    monkeypatch.setattr(executor, "_restore_args_dev", lambda *_: None)
    monkeypatch.setattr(builder, "create_masked_load", lambda pointers, mask, *_: touch(pointers, mask))
    monkeypatch.setattr(builder, "create_masked_store", lambda pointers, _, mask, *__: touch(pointers, mask))
    for name in ("triton_tools", "adaptive.gpu", "aligned.gpu", "offsets.gpu"):
        monkeypatch.setattr(f"torch_perceptual.kernels.{name}.launch", launch)
    assert 3 * np.prod(shape) > 2**32
    run_operators(*shape, new=partial(torch.empty, device="meta"))
    assert len(set(launches)) == KERNELS


@pytest.mark.gpu
@pytest.mark.parametrize("metric", [tp.TextureNLPD(), tp.AdaptiveDistortion()])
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
