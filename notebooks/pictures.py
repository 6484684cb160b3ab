"""What the notebooks share: photographs, and a row of pictures."""

import os

import matplotlib.pyplot as plt
import torch
from skimage import data

QUICK = "QUICK" in os.environ  # a reduced size, for the tests


def photograph(name):
    """One of scikit-image's, as `(C, H, W)` on [0, 1]."""
    return torch.atleast_3d(torch.from_numpy(getattr(data, name)())).permute(2, 0, 1) / 255


def show(panels, scale=None, **style):
    """Titled images side by side. `scale` labels a colour bar."""
    figure, axes = plt.subplots(1, len(panels), figsize=(2.6 * len(panels), 3), dpi=75, layout="constrained")
    for axis, (title, image) in zip(axes, panels.items(), strict=True):
        image = image.detach().squeeze()
        drawn = axis.imshow(image.movedim(0, -1).clamp(0, 1) if image.dim() == 3 else image, **style)
        axis.set_title(title, fontsize=10)
        axis.set_axis_off()
    if scale:
        figure.colorbar(drawn, ax=axes, label=scale, shrink=0.8)
    plt.show()
