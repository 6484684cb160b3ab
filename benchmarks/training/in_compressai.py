"""Train a narrow model of CompressAI on MSE, continue on each loss, and compare with JPEG."""

import io
import statistics

import torch
import torch.nn.functional as F
from compressai.models import FactorizedPrior
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms.v2 import functional as pictures

from ..tables import markdown
from .codec_runs import bd_rate, matching_weight
from .judges import JUDGES, Scores, judge
from .losses import OURS, Loss, Recipe, label, loss_of
from .study import Study, parser

RECIPES: list[Recipe] = [("MSE", None), ("MS-SSIM", 10), OURS]
LAMBDAS, _START_LAMBDA = (0.002, 0.005, 0.012), 0.008
QUALITIES = (5, 10, 20, 35)


def _continued(
    study: Study, start: nn.Module, name: object, loss: Loss, weight: float, steps: int, rate: float
) -> nn.Module:
    def objective(model: nn.Module, image: Tensor) -> Tensor:
        output = model(image - 0.5)  # centred, it learns the colours sooner
        bits = -output["likelihoods"]["y"].log2().sum() / image[:, 0].numel()
        return bits + weight * loss(output["x_hat"] + 0.5, image)

    return study.trained(
        ["CompressAI", name], start, objective, steps=steps, learning_rate=rate, batch=(2, 112), seed=1
    )


def started(study: Study) -> nn.Module:
    torch.manual_seed(1)
    return _continued(
        study, FactorizedPrior(32, 64), "start", F.mse_loss, 255**2 * _START_LAMBDA, 20_000, 2e-3
    )


def point(study: Study, recipe: Recipe, mse_lambda: float) -> Scores:
    def measure() -> Scores:
        start, loss = started(study), loss_of(recipe)
        torch.manual_seed(1)
        samples = study.crops(32, 112)
        weight = matching_weight(loss, mse_lambda, start(samples - 0.5)["x_hat"].detach() + 0.5, samples)
        model = _continued(study, start, [recipe, mse_lambda], loss, weight, 1200, 7e-4).eval()
        model.update(force=True, update_quantiles=True)
        with torch.no_grad():
            streams = [model.compress(image[None] - 0.5) for image in study.tests]
            latents = [model.entropy_bottleneck.decompress(s["strings"][0], s["shape"]) for s in streams]
            decoded = [model.g_s(latent)[0] + 0.5 for latent in latents]
        return {"weight": weight, **_scores(study, [stream["strings"][0][0] for stream in streams], decoded)}

    return study.kept(["CompressAI point", recipe, mse_lambda, study.side], measure)


def jpeg_point(study: Study, quality: int) -> Scores:
    def measure() -> Scores:
        files = [io.BytesIO() for _ in study.tests]
        for file, image in zip(files, study.tests, strict=True):
            pictures.to_pil_image((255 * image).round().byte()).save(
                file, "JPEG", quality=quality, optimize=True
            )
        decoded = [pictures.pil_to_tensor(Image.open(file)) / 255 for file in files]
        return _scores(study, [file.getvalue() for file in files], decoded)

    return study.kept(["JPEG", quality, study.side], measure)


def _scores(study: Study, streams: list[bytes], decoded: list[Tensor]) -> Scores:
    return {"bpp": 8 * statistics.fmean(map(len, streams)) / study.side**2, **judge(decoded, study.tests)}


def main() -> None:
    study = Study(parser(__doc__).parse_args())
    curves = {"JPEG": [jpeg_point(study, quality) for quality in QUALITIES]}
    curves |= {label(recipe): [point(study, recipe, each) for each in LAMBDAS] for recipe in RECIPES}
    columns = ("bpp", *JUDGES)
    print(
        markdown(
            ["", *columns],
            [[name, *(f"{p[c]:.4g}" for c in columns)] for name in curves for p in curves[name]],
        )
    )
    pairs = [
        ("MSE", "JPEG"),
        *((name, "MSE") for name in list(curves)[2:]),
        (label(OURS), label(RECIPES[1])),
    ]
    rows = [[a, b, *(f"{100 * bd_rate(curves[a], curves[b], j):+.0f}" for j in JUDGES)] for a, b in pairs]
    print(markdown(["BD-rate, %", "against", *JUDGES], rows))


if __name__ == "__main__":
    main()
