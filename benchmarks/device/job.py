"""Do what users do: train a network, and score a folder."""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from PIL import Image
from skimage import data

import torch_perceptual as tp
from examples import first_run

from .rows import VALUE_TOLERANCE, Row, Setting, pair


def rows(setting: Setting) -> Iterator[Row]:
    yield Row("main job", "train the upscaler of examples/first_run.py", partial(_train, setting))
    yield Row("main job", "score a folder of PNG files", partial(_score, setting))


def _train(setting: Setting) -> str:
    torch.manual_seed(0)
    start, steps = first_run.Upscaler().to(setting.device), 200 if setting.is_quick else 400
    loss, began = tp.TextureNLPD(), time.perf_counter()
    with setting.kernels():
        model = first_run.trained(start, loss, steps, "training")
    unseen = first_run.photograph(data.astronaut())[None].to(setting.device)
    with torch.no_grad(), tp.backend("reference"):
        before, after = (float(loss(each(first_run.shrunk(unseen)), unseen)) for each in (start, model))
    seconds = time.perf_counter() - began
    first_run.show({"untrained": start, "TextureNLPD": model}, setting.output / "upscaler.png")
    detail = f"{steps} steps in {seconds:.1f} s; an unseen photograph went from {before:.3f} to {after:.3f}"
    if not after < 0.9 * before:
        raise AssertionError(detail)
    return detail


def _score(setting: Setting) -> str:
    count, side = (8, 128) if setting.is_quick else (64, 512)
    metrics = {"nlpd": tp.NLPD(color="luma"), "texture-nlpd": tp.TextureNLPD(preset="score_v2")}
    # Every eighth pair has another size, so that the files make several batches.
    shapes = [(1, 3, side, side - 31 * (index % 8 == 0)) for index in range(count)]
    files = [
        [(255 * image[0].clamp(0, 1)).byte() for image in pair(shape, torch.device("cpu"), seed)]
        for seed, shape in enumerate(shapes)
    ]
    with tempfile.TemporaryDirectory() as root:
        folders = [Path(root, name) for name in ("out", "clean")]
        for folder, images in zip(folders, zip(*files, strict=True), strict=True):
            folder.mkdir()
            for index, image in enumerate(images):
                Image.fromarray(image.permute(1, 2, 0).numpy()).save(
                    folder / f"{index:03}.png", compress_level=1
                )
        began = time.perf_counter()
        with setting.kernels():
            scored = tp.score(*folders, metrics, device=setting.device)
        seconds = time.perf_counter() - began
    errors = [
        abs(row[name] / float(metric(*(image.to(setting.device).double() / 255 for image in images))) - 1)
        for row, images in zip(scored, files, strict=True)
        for name, metric in metrics.items()
    ]
    detail = f"{count} pairs of {side}×{side} in {seconds:.2f} s; relative error {max(errors):.1e}"
    if not all(error < VALUE_TOLERANCE for error in errors):
        raise AssertionError(detail)
    return detail
