"""Train the small codec on one loss at one rate, and judge it on real bit streams."""

import math
import statistics

import torch
import torch.nn.functional as F
from scipy.interpolate import PchipInterpolator
from torch import Tensor, nn

from .codec import Codec, read_stream, write_stream
from .judges import Scores, judge, quality
from .losses import Loss, Recipe, loss_of
from .study import Study

LAMBDAS = (0.0018, 0.0045, 0.011, 0.027)  # for MSE; as in CompressAI, they multiply 255² · MSE
_START_LAMBDA = 0.007


@torch.no_grad()
def matching_weight(loss: Loss, mse_lambda: float, decoded: Tensor, images: Tensor) -> float:
    """Return the weight at which shrinking a codec's errors pays as much as it does under MSE."""
    smaller = decoded.lerp(images, 0.1)
    gain, mse_gain = (f(decoded, images) - f(smaller, images) for f in (loss, F.mse_loss))
    return float(255**2 * mse_lambda * mse_gain / gain)


def trained(study: Study, recipe: Recipe, mse_lambda: float, seed: int) -> tuple[Codec, float]:
    """Return the codec and its loss's weight. Every loss has the seed's start and crops."""

    def train(start: Codec, name: list[object], loss: Loss, weight: float, steps: int, seed: int) -> Codec:
        def objective(codec: nn.Module, image: Tensor) -> Tensor:
            decoded, rate = codec(image)
            return rate + weight * loss(decoded, image)

        return study.trained(
            name, start, objective, steps=steps, learning_rate=1e-3, batch=(2, 112), seed=seed
        )

    torch.manual_seed(seed)
    samples, loss = study.crops(32, 112), loss_of(recipe)
    start = train(Codec(samples), ["codec"], F.mse_loss, 255**2 * _START_LAMBDA, 2500, 2 * seed)
    with torch.no_grad():
        start.gain += math.log(mse_lambda / _START_LAMBDA) / 20  # the best step size goes with λ^-½
        weight = matching_weight(loss, mse_lambda, start(samples)[0], samples)
    return train(start, ["codec", recipe, mse_lambda], loss, weight, 800, 2 * seed + 1), weight


def point(study: Study, recipe: Recipe, mse_lambda: float, seed: int) -> Scores:
    """Return the streams' mean bits per pixel, and the mean scores of the decoded images."""

    def measure() -> Scores:
        codec, weight = trained(study, recipe, mse_lambda, seed)
        streams = [write_stream(codec, image) for image in study.tests]
        rate = 8 * statistics.fmean(map(len, streams)) / study.side**2
        return {"weight": weight, "bpp": rate, **judge([read_stream(codec, s) for s in streams], study.tests)}

    return study.kept(["codec point", recipe, mse_lambda, seed, study.side], measure)


def log_rate(curve: list[Scores], judge: str) -> PchipInterpolator:
    """Return the logarithm of the rate as a function of quality. It is NaN beyond the curve's ends."""
    points = sorted((quality(judge, point[judge]), math.log(point["bpp"])) for point in curve)
    return PchipInterpolator(*zip(*points, strict=True), extrapolate=False)


def bd_rate(curve: list[Scores], anchor: list[Scores], judge: str) -> float:
    """Return Bjøntegaard's mean change of rate at equal quality, over the qualities that both reach."""
    ours, theirs = log_rate(curve, judge), log_rate(anchor, judge)
    low, high = max(ours.x[0], theirs.x[0]), min(ours.x[-1], theirs.x[-1])
    if low >= high:
        return math.nan
    return math.expm1((ours.integrate(low, high) - theirs.integrate(low, high)) / (high - low))
