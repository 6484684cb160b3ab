"""Draw four errors that MSE cannot tell apart, with what each loss makes of them."""

from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from skimage import data

import torch_perceptual as tp

RMSE = 0.05
LOSSES = {"NLPD": tp.NLPD(color="ycbcr"), "adaptive": tp.AdaptiveDistortion(), "Weber": tp.WeberDistance()}

torch.manual_seed(0)
clean = (torch.from_numpy(data.astronaut()).permute(2, 0, 1) / 255)[None, :, 30:222, 130:322]
brightness, noise = clean.mean(1, keepdim=True), torch.randn(1, 1, 192, 192).expand_as(clean)
errors = {
    "dimmer": -clean,
    "noise in the lights": noise * (brightness > 0.6),
    "noise in the shadows": noise * (brightness < 0.4),
    "blotches": F.interpolate(torch.randn(1, 3, 24, 24), 192, mode="bicubic"),
}
columns = {"original\n\n\n\n": clean}
for name, error in errors.items():
    for _ in range(30):  # clipping takes some of the error away
        error = (clean + error * RMSE / error.square().mean().sqrt()).clamp(0, 1) - clean
    scores = {"MSE": f"{error.square().mean():.4f}"}
    scores |= {label: f"{loss(clean + error, clean):.2f}" for label, loss in LOSSES.items()}
    columns["\n".join([name, *(f"{label} {score}" for label, score in scores.items())])] = clean + error
Path("results").mkdir(exist_ok=True)
figure = Figure(figsize=(2.1 * len(columns), 3.1), layout="constrained")
for axis, (title, image) in zip(figure.subplots(1, len(columns)), columns.items(), strict=True):
    axis.imshow(image[0].clamp(0, 1).permute(1, 2, 0), interpolation="nearest")
    axis.set_title(title, fontsize=11)
    axis.set_axis_off()
figure.savefig("results/equal_mse.png", dpi=100, bbox_inches="tight")
