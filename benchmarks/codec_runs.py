"""Train the small codec on one loss at one rate, and judge it on real bit streams."""

import copy
import math
import struct

import constriction
import numpy as np
import torch
from judges import judge, quality
from scipy.interpolate import PchipInterpolator
from study import Recipe, Study, loss_of
from torch import Tensor

from networks import Codec, matching_weight  # isort: skip  (`study` has put the examples on the path)

LAMBDAS = (0.0018, 0.0045, 0.011, 0.027)  # for MSE; as in CompressAI, they multiply 255² · MSE
_START_LAMBDA, _START_STEPS = 0.007, 1500
_LARGEST_SYMBOL = 1023
_HEADER = struct.Struct("<HH")

Point = dict[str, float]


def trained(study: Study, recipe: Recipe, mse_lambda: float, seed: int) -> Codec:
    """From the seed's one start, for as many steps and on the same crops as with any other loss."""
    trainer = study.trainer

    def train(codec: Codec, recipe: Recipe, mse_lambda: float, steps: int, seed: int) -> dict[str, Tensor]:
        loss = loss_of(recipe)
        weight = matching_weight(loss, torch.tensor(255**2 * mse_lambda), codec, samples)

        def objective(network: torch.nn.Module, image: Tensor) -> Tensor:
            decoded, rate = network(image)
            return rate + weight * loss(decoded, image)

        return trainer.train(codec, objective, study.steps(steps), "", seed=seed).state_dict()

    torch.manual_seed(seed)
    samples = trainer.batch(32)
    codec = Codec(samples).to(trainer.device)
    codec.load_state_dict(
        study.kept(["codec start", seed], lambda: train(codec, "MSE", _START_LAMBDA, _START_STEPS, 2 * seed))
    )
    start, steps = copy.deepcopy(codec), 500 if study.is_quick else 800
    start.gain.data += math.log(mse_lambda / _START_LAMBDA) / 20  # the best step size goes with λ^-½
    name = ["codec", recipe, mse_lambda, seed, steps]
    codec.load_state_dict(study.kept(name, lambda: train(start, recipe, mse_lambda, steps, 2 * seed + 1)))
    return codec


def point(study: Study, recipe: Recipe, mse_lambda: float, seed: int) -> Point:
    """The mean bits a pixel of the streams, and the judges' mean scores of what they decode to."""

    def measure() -> Point:
        codec = trained(study, recipe, mse_lambda, seed)
        streams = [write_stream(codec, image) for image in study.tests]
        rates = [
            8 * len(stream) / image[0].numel() for stream, image in zip(streams, study.tests, strict=True)
        ]
        return {"bpp": float(np.mean(rates)), **judge([read_stream(codec, s) for s in streams], study.tests)}

    return study.kept(["codec point", recipe, mse_lambda, seed, study.is_final, study.is_quick], measure)


@torch.no_grad()
def write_stream(codec: Codec, image: Tensor) -> bytes:
    symbols = codec.encode(image[None])[0].round().clamp(-_LARGEST_SYMBOL, _LARGEST_SYMBOL) + _LARGEST_SYMBOL
    encoder = constriction.stream.queue.RangeEncoder()
    for plane, model in zip(symbols.int().cpu(), _models(codec), strict=True):
        encoder.encode(plane.flatten().numpy(), model)
    return _HEADER.pack(*symbols.shape[-2:]) + encoder.get_compressed().tobytes()


@torch.no_grad()
def read_stream(codec: Codec, stream: bytes) -> Tensor:
    height, width = _HEADER.unpack_from(stream)
    decoder = constriction.stream.queue.RangeDecoder(np.frombuffer(stream, np.uint32, offset=_HEADER.size))
    symbols = np.stack([decoder.decode(model, height * width) for model in _models(codec)])
    return codec.decode(
        torch.from_numpy(symbols - _LARGEST_SYMBOL).view(1, -1, height, width).to(codec.gain)
    )[0]


def _models(codec: Codec) -> list[object]:
    table = codec.probability(torch.arange(-_LARGEST_SYMBOL, _LARGEST_SYMBOL + 1).to(codec.gain))
    return [
        constriction.stream.model.Categorical(row.numpy(), perfect=False)
        for row in table[:, 0].cpu().double()
    ]


def log_rate(curve: list[Point], judge: str) -> PchipInterpolator:
    """The logarithm of the rate that a quality takes. NaN beyond the curve's ends."""
    points = sorted((quality(judge, point[judge]), math.log(point["bpp"])) for point in curve)
    return PchipInterpolator(*zip(*points, strict=True), extrapolate=False)


def bd_rate(curve: list[Point], anchor: list[Point], judge: str) -> float:
    """Bjøntegaard's mean change of rate at equal quality, over the qualities that both curves reach."""
    ours, theirs = log_rate(curve, judge), log_rate(anchor, judge)
    low, high = max(ours.x[0], theirs.x[0]), min(ours.x[-1], theirs.x[-1])
    if low >= high:
        return math.nan
    return math.expm1((ours.integrate(low, high) - theirs.integrate(low, high)) / (high - low))
