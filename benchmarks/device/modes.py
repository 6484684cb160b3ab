"""Check the ways in which training loops run a loss."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

import torch_perceptual as tp

from .rows import Row, Setting, Skipped, agreement, pair, same_bits, value_and_gradient

Images = tuple[Tensor, ...]

LOSSES: dict[str, Callable[[], tp.Metric]] = {
    "TextureNLPD": partial(tp.TextureNLPD, preset="sharp_v2"),
    "NLPD with a range for each channel": partial(
        tp.NLPD, data_range=torch.tensor([[[1.0]], [[1.1]], [[0.9]]])
    ),
    "AdaptiveDistortion": tp.AdaptiveDistortion,
    "Aligned(Weberized(TextureNLPD))": lambda: tp.Aligned(tp.Weberized(tp.TextureNLPD())),
}


def repetition(loss: tp.Metric, images: Images) -> str:
    first = value_and_gradient(loss, *images)
    for _ in range(10):
        same_bits(value_and_gradient(loss, *images), first)
    return "identical bits in 11 calls"


def autocast(loss: tp.Metric, images: Images) -> str:
    for dtype in (torch.float16, torch.bfloat16):
        narrow = images[0].to(dtype)
        value, gradient = value_and_gradient(loss, narrow.float(), *images[1:])
        with torch.autocast(narrow.device.type, dtype):
            found = value_and_gradient(loss, narrow, *images[1:])
        same_bits(found, [value, gradient.to(dtype)])
    return "the bits of float32, from float16 and bfloat16"


def deterministic_mode(loss: tp.Metric, images: Images) -> str:
    torch.use_deterministic_algorithms(True)  # it also fills new memory with NaN
    try:
        found = value_and_gradient(loss, *images)
    finally:
        torch.use_deterministic_algorithms(False)
    return agreement(found, value_and_gradient(loss, *images))


def no_host_sync(loss: tp.Metric, images: Images) -> str:
    value_and_gradient(loss, *images)
    if images[0].is_cuda:
        torch.cuda.set_sync_debug_mode("error")
    try:
        with torch.autograd.profiler.profile() as profile:
            value_and_gradient(loss, *images)
    finally:
        if images[0].is_cuda:
            torch.cuda.set_sync_debug_mode("default")
    if any("_local_scalar_dense" in event.name for event in profile.function_events):
        raise AssertionError("the second call read a value")
    return "the second call waits for nothing"


def side_stream(loss: tp.Metric, images: Images) -> str:
    _require_gpu(images)
    expected, stream = value_and_gradient(loss, *images), torch.cuda.Stream()
    late = torch.zeros_like(images[0])
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        # A kernel on the wrong stream would run during this wait, and read the zeros.
        torch.cuda._sleep(200_000_000)
        found = value_and_gradient(loss, late.copy_(images[0]), *images[1:])
    stream.synchronize()
    return same_bits(found, expected)


def cuda_graph(loss: tp.Metric, images: Images) -> str:
    _require_gpu(images)
    expected, graph = value_and_gradient(loss, *images), torch.cuda.CUDAGraph()
    captured = images[0].flip(-1)
    with torch.cuda.graph(graph):
        found = value_and_gradient(loss, captured, *images[1:])
    captured.copy_(images[0])
    graph.replay()
    return same_bits(found, expected)


def compiled(mode: str, loss: tp.Metric, images: Images) -> str:
    torch.compiler.reset()
    traced = torch.compile(loss, fullgraph=True, mode=mode)
    for step in range(4):  # with reduce-overhead: a warm-up, a recording, and replays on new values
        torch.compiler.cudagraph_mark_step_begin()
        given = images[0].roll(step, -1), *images[1:]
        detail = agreement(value_and_gradient(traced, *given), value_and_gradient(loss, *given))
    return detail


def _require_gpu(images: Images) -> None:
    if not images[0].is_cuda:
        raise Skipped("it needs a GPU")


def _run(setting: Setting, check: Callable[[tp.Metric, Images], str], build: Callable[[], tp.Metric]) -> str:
    images = pair((2, 3, 70, 90) if setting.is_quick else (4, 3, 250, 333), setting.device)
    with setting.kernels():
        return check(build().to(setting.device), (*images, images[1][:, :1]))


def rows(setting: Setting) -> Iterator[Row]:
    for check in (repetition, autocast, deterministic_mode, no_host_sync, side_stream, cuda_graph):
        for name, build in LOSSES.items():
            yield Row(
                "modes", f"{check.__name__.replace('_', ' ')}, {name}", partial(_run, setting, check, build)
            )


def compiled_rows(setting: Setting) -> Iterator[Row]:
    for mode in ("default", "reduce-overhead"):
        for name in ("TextureNLPD",) if setting.is_quick else ("TextureNLPD", "AdaptiveDistortion"):
            run = partial(_run, setting, partial(compiled, mode), LOSSES[name])
            yield Row("modes", f"torch.compile, {mode}, {name}", run)
