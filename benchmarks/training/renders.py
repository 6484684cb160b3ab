"""Noisy and nearly clean renders of simple scenes, by Mitsuba."""

import random
from pathlib import Path

import mitsuba
import numpy as np
import torch
from torch import Tensor

_SAMPLES = (4, 128)  # for each pixel


def rendered(name: str, panorama: Path | None = None) -> Tensor:
    """Return spheres on a chequered floor, lit by a panorama or by a lamp: noisy RGB, then clean RGB.

    The name seeds the arrangement and the colours.
    """
    mitsuba.set_variant("scalar_rgb")
    choices, place = random.Random(name), mitsuba.ScalarTransform4f
    lamp = {"type": "sphere", "center": [3, 4, -2], "radius": 1.5, "emitter": {"type": "area"}}
    sky = {"type": "constant", "radiance": 0.01}
    lights = (
        {"sky": {"type": "envmap", "filename": str(panorama)}} if panorama else {"sky": sky, "lamp": lamp}
    )

    def colour() -> dict[str, object]:
        return {"type": "rgb", "value": [choices.uniform(0.05, 0.9) for _ in range(3)]}

    def material(repeats: int) -> dict[str, object]:
        squares = {
            "type": "checkerboard",
            "color0": colour(),
            "color1": colour(),
            "to_uv": place().scale(repeats),
        }
        return {"type": "principled", "base_color": squares, "roughness": choices.uniform(0.15, 0.7)}

    scene = {
        "type": "scene",
        "integrator": {"type": "path", "max_depth": 4},
        **lights,
        "floor": {
            "type": "rectangle",
            "to_world": place().rotate([1, 0, 0], -90).scale(9),
            "bsdf": material(14),
        },
        "camera": {
            "type": "perspective",
            "fov": 50,
            "to_world": place().look_at([0, 3, 4], [0, 0, 0], [0, 1, 0]),
            "film": {"type": "hdrfilm", "width": 192, "height": 192, "rfilter": {"type": "box"}},
        },
    }
    for index in range(12):
        radius = choices.uniform(0.25, 0.6)
        centre = [choices.uniform(-2, 2), radius, choices.uniform(-2.5, 1.5)]
        scene[f"ball{index}"] = {
            "type": "sphere",
            "center": centre,
            "radius": radius,
            "bsdf": material(choices.randint(1, 6)),
        }
    loaded = mitsuba.load_dict(scene)
    images = [np.array(mitsuba.render(loaded, spp=count, seed=count)) for count in _SAMPLES]
    pair = torch.from_numpy(np.concatenate(images, -1)).permute(2, 0, 1)
    return 0.18 * pair / (pair[3:].mean(0) + 1e-6).log().mean().exp()
