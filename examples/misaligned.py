"""Train the denoiser on targets whose exposure and alignment are slightly off, and judge it on true ones."""

from collections import defaultdict
from functools import partial

import kornia
import torch
import torch.nn.functional as F
from denoise import denoise, train_denoisers
from results import judge, table
from torch import Tensor
from training import Loss, Trainer, anchored, centre_crops, parser, photographs

import torch_perceptual as tp
from torch_perceptual.invariances import HorizontalShift, Intensity, VerticalShift


def lab_mse(prediction: Tensor, target: Tensor) -> Tensor:
    prediction = prediction.float().clamp(min=-0.05)  # further down, the gradient of kornia 0.8 is NaN
    return F.mse_loss(kornia.color.rgb_to_lab(prediction), kornia.color.rgb_to_lab(target))


def against_spoiled(loss: Loss, prediction: Tensor, target: Tensor) -> Tensor:
    """Each target gets its own gain of up to ±20% and shift of up to ±0.75 pixels along each axis."""
    gain = torch.empty_like(target[:, :1, :1, :1]).uniform_(0.8, 1.2)
    shift = torch.empty_like(target[:, 0, 0, :2]).uniform_(-0.75, 0.75)
    with torch.autocast(target.device.type, enabled=False):
        # Bicubic, so that the targets are moved but hardly blurred.
        moved = kornia.geometry.translate(target, shift, mode="bicubic", padding_mode="border")
    return loss(prediction, (gain * moved).clamp(0, 1))


def main() -> None:
    arguments = parser(__doc__, warmup=800, steps=300)
    arguments.add_argument("--seeds", type=int, default=3, help="repetitions")
    options = arguments.parse_args()
    train_images, test_images = photographs(options.images)
    trainer = Trainer.start(train_images, options)
    adaptive = tp.AdaptiveDistortion(invariances=[Intensity(), HorizontalShift(), VerticalShift()])
    plain = {
        "MSE": F.mse_loss,
        "Lab MSE": lab_mse,
        "adaptive, no invariances": anchored(tp.AdaptiveDistortion(invariances=[])),
        "adaptive": anchored(adaptive),
    }
    losses = {name: partial(against_spoiled, loss) for name, loss in plain.items()}
    start = losses["MSE"]  # no model sees a true target, not even at the start
    clean = centre_crops(test_images).to(trainer.device)
    scores = defaultdict(list)
    for seed in range(options.seeds):
        models = train_denoisers(trainer, losses, options.warmup, options.steps, seed, start)
        outputs = denoise(models, clean)
        for name in models:
            scores[name].append(judge(outputs[name], clean))
    if trainer.rank == 0:
        text = table("trained with", scores)
        (options.output / "misaligned.md").write_text(text, encoding="utf-8")
        print(text)


if __name__ == "__main__":
    main()
