"""How a backend is chosen, and how the CPU kernels live with threads, forks and caches."""

import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_perceptual as tp
from tests.costs import Operators
from tests.images import random_pair, value_and_gradient, write_folders
from tests.kernels.test_kernels import HAS_TRITON
from tests.losses.test_contract import SUBCLASSES, haze
from tests.processes import python
from torch_perceptual.kernels import choice, probing
from torch_perceptual.kernels.nlpd import cpu as nlpd_numba
from torch_perceptual.kernels.numba_tools import threads as pool

WITH_KERNELS = [tp.NLPD(color="ycbcr"), tp.AdaptiveDistortion(), tp.TextureNLPD(preset="sharp_v2")]


def runs_a_kernel(function, *arguments):
    with Operators() as operators:
        function(*arguments)
    return any(str(call).startswith("torch_perceptual") for call in operators.calls)


@pytest.fixture
def unprobed(monkeypatch):
    monkeypatch.setattr(probing, "faults", {})


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("metric", WITH_KERNELS, ids=["nlpd", "adaptive", "texture"])
class TestEachKernel:
    def test_the_block_beats_the_environment(self, metric, monkeypatch):
        pair = random_pair(3, 8, 8)
        assert runs_a_kernel(metric, *pair) and runs_a_kernel(metric, *pair, torch.rand(8, 8))
        assert not runs_a_kernel(metric, *(image.double() for image in pair))
        monkeypatch.setenv("TORCH_PERCEPTUAL_BACKEND", "reference")
        with tp.backend("numba"):
            assert runs_a_kernel(metric, *pair)
            with ThreadPoolExecutor(1) as other:
                assert not other.submit(runs_a_kernel, metric, *pair).result()
        assert not runs_a_kernel(metric, *pair)

    @pytest.mark.parametrize("kind", SUBCLASSES)
    def test_subclasses_reach_it(self, metric, kind):
        assert runs_a_kernel(metric, *map(SUBCLASSES[kind], random_pair(2, 3, 8, 8)))

    def test_a_compiled_loss_follows_the_backend(self, metric, unprobed):
        graphs, pair = [], random_pair(2, 3, 8, 8)
        torch.compiler.reset()
        compiled = torch.compile(
            metric, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph
        )
        for name in ("auto", "reference"):
            with tp.backend(name):
                compiled(*pair)
        assert ["ops.torch_perceptual" in graph.code for graph in graphs] == [True, False]

    def test_the_bits_do_not_depend_on_the_threads(self, metric, threads):
        pair, found = random_pair(2, 3, 400, 390), []
        for count in (1, 2, 3, 3):
            threads(count)
            found.append(value_and_gradient(metric, *pair))
        assert all(torch.equal(each[0], found[0][0]) and torch.equal(each[1], found[0][1]) for each in found)

    def test_python_threads(self, metric, threads):
        threads(2)
        pairs = [random_pair(3, 3, 100 + 9 * seed, 200, seed=seed) for seed in range(8)]
        with ThreadPoolExecutor(4) as executor:
            found = list(executor.map(lambda pair: value_and_gradient(metric, *pair), pairs))
        assert_close(found, [value_and_gradient(metric, *pair) for pair in pairs], rtol=0, atol=0)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("has_openmp", [False, True])
def test_the_pool_has_as_many_threads_as_torch_and_passes_errors_on(has_openmp, count, threads, monkeypatch):
    threads(count)
    if not has_openmp:
        monkeypatch.setattr(pool, "_openmp", lambda: None)
    with pytest.raises(ZeroDivisionError):
        pool.run(lambda n: 1 / n, [(1,), (0,), (2,)], tuple)
    together, seen = threading.Barrier(count, timeout=60), set()
    pool.run(lambda _: (seen.add(threading.get_ident()), together.wait()), [(0,)] * 6, tuple)
    assert len(seen) == count


def test_terms_and_channels_reach_the_kernel():
    assert runs_a_kernel(tp.TextureNLPD(color="channels").terms, *random_pair(2, 4, 8, 8))


def test_weights_on_another_device_never_reach_a_kernel():
    with tp.backend("numba"), pytest.raises(ValueError, match="images are on cpu, but the weights on meta"):
        choice.choose(None, None, torch.ones(1), torch.ones(1, device="meta"))


def test_one_large_image_is_shared_out():
    assert len(nlpd_numba.plan(1, 1, 1080, 1920, 6).phases[0]) >= 8


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_forked_workers_after_the_parent_has_used_its_pool(threads):
    threads(2)
    pair = random_pair(4, 3, 200, 200)

    def scores(indices):
        torch.set_num_threads(1 + (indices == [3]))  # a worker starts with one
        return torch.stack([metric(*pair) for metric in WITH_KERNELS])

    expected = scores([3])
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 120}
    for found in torch.utils.data.DataLoader(range(4), collate_fn=scores, **options):
        assert torch.equal(found, expected)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda y, x: tp.NLPD()(y.double(), x), "float64"),
        (lambda y, x: tp.NLPD()(y.to("meta"), x.to("meta")), "on meta"),
        (lambda y, x: tp.NLPD().distortion_map(y, x), "maps"),
        (lambda y, x: torch.func.vmap(tp.NLPD())(y, x), "torch.func"),
        (lambda y, x: tp.NLPD()(y, x, torch.ones(8, 8, requires_grad=True)), "mask"),
        (lambda y, x: tp.AdaptiveDistortion()(y, x.requires_grad_()), "target"),
        (lambda y, x: tp.AdaptiveDistortion(space="srgb")(y, x), "cielab"),
        (
            lambda y, x: tp.AdaptiveDistortion(invariances=[tp.invariances.Transform(haze, 1, 9)])(y, x),
            "built-in",
        ),
        (lambda y, x: tp.DeltaE()(y, x), "no kernel for DeltaE"),
    ],
)
def test_a_named_backend_says_why_it_cannot(call, reason):
    with tp.backend("numba"), pytest.raises(ValueError, match=f'"numba" cannot.*{reason}'):
        call(*random_pair(2, 3, 8, 8))
    call(*random_pair(2, 3, 8, 8))


def test_unknown_backends(monkeypatch):
    with pytest.raises(ValueError, match=r"backend must be one of.*'cuda'"), tp.backend("cuda"):
        pass
    monkeypatch.setenv("TORCH_PERCEPTUAL_BACKEND", "fast")
    with pytest.raises(ValueError, match="TORCH_PERCEPTUAL_BACKEND must be one of"):
        tp.NLPD()(*random_pair(1, 4, 4))


def wrong_numba(monkeypatch):
    monkeypatch.setitem(nlpd_numba._MIXES, "luma", 1.01 * nlpd_numba._MIXES["luma"])


def broken_numba(monkeypatch):
    monkeypatch.setattr(nlpd_numba, "cpu_pyramid", None)


def wrong_triton(monkeypatch):
    from torch_perceptual.kernels.nlpd import gpu_pyramid as pyramid_triton

    monkeypatch.setitem(choice._NATIVE, "cpu", "triton")
    monkeypatch.setattr(pyramid_triton, "_FAR", pyramid_triton._NEAR)


@pytest.mark.parametrize(
    "spoil",
    [
        wrong_numba,
        broken_numba,
        pytest.param(
            wrong_triton,
            marks=[
                pytest.mark.slow,
                pytest.mark.skipif(
                    not HAS_TRITON or torch.cuda.is_available(), reason="needs the interpreter"
                ),
            ],
        ),
    ],
)
def test_a_faulty_kernel_warns_once_and_the_reference_runs(spoil, unprobed, monkeypatch, quick_interpreter):
    spoil(monkeypatch)
    pair, metric, state = random_pair(3, 8, 8), tp.NLPD(color="luma"), torch.get_rng_state()
    with pytest.warns(RuntimeWarning, match="slower reference") as caught:
        found = [value_and_gradient(metric, *pair) for _ in range(2)]
    assert len(caught) == 1 and torch.equal(state, torch.get_rng_state())
    with tp.backend("reference"):
        assert_close(found, [value_and_gradient(metric, *pair)] * 2, rtol=0, atol=0)
    with tp.backend(choice._NATIVE["cpu"]), pytest.raises(ValueError, match="kernel failed"):
        metric(*pair)


@pytest.mark.filterwarnings("error")
def test_without_triton_the_reference_runs_quietly(unprobed, monkeypatch):
    monkeypatch.setitem(choice._NATIVE, "cpu", "triton")
    monkeypatch.setitem(sys.modules, "triton", None)
    assert not runs_a_kernel(tp.NLPD(), *random_pair(1, 8, 8))


def test_no_probe_during_graph_capture(unprobed, monkeypatch):
    pair = random_pair(1, 8, 8)
    with monkeypatch.context() as capture:
        capture.setattr(choice, "is_capturing", lambda _: True)
        assert not runs_a_kernel(tp.NLPD(), *pair) and not probing.faults
    assert runs_a_kernel(tp.NLPD(), *pair)
    monkeypatch.setattr(choice, "is_capturing", lambda _: True)
    assert runs_a_kernel(tp.NLPD(), *pair)


@pytest.mark.filterwarnings("error")
def test_the_probe_ignores_the_callers_modes(unprobed):
    pair = random_pair(3, 8, 8)
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        assert all(runs_a_kernel(metric, *pair) for metric in WITH_KERNELS)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_probe_ignores_the_default_type_of_tensors(unprobed, monkeypatch):
    """A default type on a GPU holds in every thread. Without one, the factories are sent to `meta`."""
    pair = random_pair(3, 8, 8)
    for name in ("rand", "tensor", "linspace", "ones", "arange"):
        monkeypatch.setattr(torch, name, partial(getattr(torch, name), device="meta"))
    assert all(runs_a_kernel(metric, *pair) for metric in WITH_KERNELS)


SCORE = "import torch, torch_perceptual as tp; x = torch.rand(3, 9, 9); print(tp.AdaptiveDistortion()(-x, x))"


def test_without_numba_there_is_one_warning():
    result = python("-c", f"import sys; sys.modules['numba'] = None; {SCORE}; tp.NLPD()(x, x)")
    assert "tensor(" in result.stdout and result.stderr.count("slower reference") == 1


BITS = (
    "import hashlib, tests.images as i, torch_perceptual as tp; "
    "found = i.value_and_gradient(tp.NLPD(preset='denoise_v1'), *i.random_pair(2, 3, 67, 131)); "
    "print(hashlib.sha256(found[1].numpy()).hexdigest())"
)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep their caches elsewhere")
@pytest.mark.slow
def test_a_read_only_install_compiles_once_heals_its_cache_and_always_gives_the_same_bits(tmp_path):
    package = tmp_path / "site" / "torch_perceptual"
    shutil.copytree(Path(tp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "kernels/nlpd/__pycache__").touch()  # no folder can be made there, even by root
    run = partial(
        python, "-c", BITS, cwd=package.parent, NUMBA_CACHE_DIR=None, XDG_CACHE_HOME=tmp_path / "cache"
    )
    first = run()
    for pattern in ("*.pool_*.nbi", "*.synthesize_*.nbc"):
        (path,) = (tmp_path / "cache").rglob(pattern)
        path.write_bytes(path.read_bytes()[:100])
    healing, healed = run(), run()
    assert len(first.stdout) == 65 and first.stdout == healing.stdout == healed.stdout
    assert first.stderr.count("compiling the nlpd kernel") == 1 and "slower" not in healing.stderr
    assert not healed.stderr


def test_each_kind_of_processor_has_files_of_its_own():
    code = "from torch_perceptual.kernels.numba_tools import compiling; print(compiling._digest())"
    assert len({python("-c", code, NUMBA_CPU_NAME=name).stdout for name in (None, "generic")} - {""}) == 2


def test_scoring_a_small_pair_does_not_load_numba(tmp_path):
    write_folders(tmp_path, ["a.png"])
    command = ["-m", "torch_perceptual", "score", "out/a.png", "clean/a.png", "-m", "nlpd", "-m", "adaptive"]
    result = python("-X", "importtime", *command, cwd=tmp_path)
    assert result.returncode == 0 and " torch\n" in result.stderr and "llvmlite" not in result.stderr
