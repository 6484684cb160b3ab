"""Images that the tests share."""

import numpy as np
import skimage.data
import torch
from PIL import Image

# The setting of the general NLPD that `reference-values.json` has values for.
_BOX = [[(0 < i < 4 and 0 < j < 4) / 9 for j in range(5)] for i in range(5)]
STARTING_POINT = {
    "color": "ycbcr",
    "divisor": "shared",
    "sigmas": [0.012] * 5 + [0.3],
    "neighbor_weights": [_BOX] * 5 + [[[0] * 5] * 5],
    "level_weights": [0.08, 0.33, 0.16, 0.13, 0.20, 0.10],
    "chroma_weight": [0.05, 0.1, 0.2, 0.35, 0.6, 1],
}


def formula_pair(height, width, dark=False):
    """The prediction and target that `reference-values.json` defines."""
    c, i, j = torch.meshgrid(
        *(torch.arange(n, dtype=torch.float64) for n in (3, height, width)), indexing="ij"
    )
    target = 0.35 + 0.25 * torch.sin(0.37 * i + 0.9 * c) * torch.cos(0.23 * j - 0.5 * c)
    target = target + 0.2 * ((i // 7 + j // 5 + c) % 2)
    error = 0.06 * torch.sin(0.011 * i * i + 1.7 * j + 2.1 * c) + 0.02
    if dark:
        target = 0.12 * (target - 0.1)
        return target + 2 * error - 0.04, target
    return target + error, target


def formula_mask(height, width):
    return ((torch.arange(height)[:, None] // 4 + torch.arange(width) // 6) % 3) / 2


def random_pair(*shape, seed=0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    target = 0.1 + 0.8 * torch.rand(shape, generator=generator, dtype=torch.float64)
    prediction = target + 0.16 * (torch.rand(shape, generator=generator, dtype=torch.float64) - 0.5)
    return prediction.to(dtype), target.to(dtype)


def photograph(name="astronaut"):
    return torch.from_numpy(getattr(skimage.data, name)()).permute(2, 0, 1) / 255


def value_and_gradient(loss, prediction, *others):
    prediction = prediction.detach().clone().requires_grad_()
    value = loss(prediction, *others)
    return value.detach(), torch.autograd.grad(value.sum(), prediction)[0]


def write_image(path, image):
    """As 8 bits. Returns what the file holds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    samples = (255 * image).round().clamp(0, 255).to(torch.uint8)
    Image.fromarray(samples.permute(1, 2, 0).numpy()).save(path)
    return samples / 255


def write_exr(path, samples, **header):
    import OpenEXR

    channels = {"RGBA"[: samples.shape[2]]: np.ascontiguousarray(samples)}
    OpenEXR.File({"type": OpenEXR.scanlineimage, **header}, channels).write(str(path))


def write_folders(root, names, size=lambda index: (16, 20)):
    """Fill `root/out` and `root/clean`. Returns each pair of images by its name."""
    pairs = {}
    for index, name in enumerate(names):
        prediction, target = random_pair(3, *size(index), seed=index)
        pairs[name] = write_image(root / "out" / name, prediction), write_image(root / "clean" / name, target)
    return pairs
