"""Encode one image with Cool-chic on any distortion. Its own checkout must be on `PYTHONPATH`."""

import io
import runpy
import sys
import tempfile
import time
from contextlib import ExitStack, chdir, redirect_stdout, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from PIL import Image
from torch import Tensor

import torch_perceptual as tp

from .baselines import Loss

RATE_WEIGHT, ITERATIONS = 0.003, 2000


class _Trained(Exception):
    """Ends the encoder before it quantizes its networks, which would outweigh the latents of a small crop."""


def encoded(image: Tensor, distortion: Loss | str, seed: int, bitstream: bool = False) -> dict[str, Any]:
    """Return the decoded `image`, its `rate` in bits a pixel, and the processor's `seconds`.

    `distortion` is a weighted loss, or `"wasserstein"` for Cool-chic's own recipe. Every loss gets the noise
    input of that recipe. The rate is that of the latents, or with `bitstream` that of the whole file.
    """
    from coolchic.component import video
    from coolchic.training import loss
    from coolchic.training.metrics import wasserstein
    from coolchic.utils import parsecli

    wasserstein.wasserstein_loss_module = None  # it keeps the features of the first target that it saw
    result, own_preset = {}, parsecli.get_preset_from_args

    def stop(frame_encoder: Any, **_: Any) -> None:
        frame_encoder.set_to_eval()
        with torch.no_grad():
            output = frame_encoder.forward(quantizer_noise_type="none", quantizer_type="hardround")
        bits = sum(float(each.sum()) for each in output.rate.values())
        result.update(image=output.decoded_image[0], rate=bits / image[0].numel())
        raise _Trained

    def preset(arguments: Any) -> dict[str, Any]:
        return own_preset(arguments) | {"dist_weight": {"mse": 0.0, "wasserstein": 1.0}}

    checkout = Path(video.__file__).parents[2]
    with tempfile.TemporaryDirectory() as folder, chdir(folder), ExitStack() as patches:
        Image.fromarray((255 * image).round().byte().permute(1, 2, 0).numpy()).save("image.png")
        if callable(distortion):
            patches.enter_context(mock.patch.object(loss, "_compute_wasserstein", distortion))
            patches.enter_context(mock.patch.object(parsecli, "get_preset_from_args", preset))
        if not bitstream:
            patches.enter_context(mock.patch.object(video, "quantize_model", stop))
        torch.manual_seed(seed)
        start = time.process_time()
        _run(
            checkout / "cc_encode.py",
            *("--input", "image.png", "--output", "image.cool", "--tune", "wasserstein"),
            *("--lmbda", RATE_WEIGHT, "--n_itr", ITERATIONS),
            *("--dec_cfg_residue", checkout / "cfg/dec/intra/mop.cfg"),
        )
        result["seconds"] = time.process_time() - start
        if bitstream:
            _run(checkout / "cc_decode.py", "--input", "image.cool", "--output", "decoded.png")
            result["image"] = tp.read_image("decoded.png")
            result["rate"] = 8 * Path("image.cool").stat().st_size / image[0].numel()
    return result


def _run(script: Path, *arguments: object) -> None:
    with (
        mock.patch.object(sys, "argv", [str(script), *map(str, arguments)]),
        redirect_stdout(io.StringIO()),
        suppress(_Trained, SystemExit),
    ):
        runpy.run_path(str(script), run_name="__main__")
