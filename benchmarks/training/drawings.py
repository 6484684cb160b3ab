"""Drawings and pages of text, made from a seed. Their flat areas and hard edges make artefacts plain."""

import random
import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

_OVERSAMPLING = 4


def drawing(side: int, seed: int) -> Tensor:
    """Return outlined shapes in flat colours, of shape `(3, side, side)`."""
    choices, size = random.Random(seed), _OVERSAMPLING * side
    canvas = Image.new("RGB", (size, size), _colour(choices, 150, 230))
    pen = ImageDraw.Draw(canvas)
    for _ in range(side**2 // 2500):
        circle = choices.randrange(size), choices.randrange(size), _OVERSAMPLING * choices.randint(12, 45)
        style = {"fill": _colour(choices, 60, 225), "outline": (25, 25, 25), "width": choices.randint(5, 10)}
        if choices.random() < 0.5:
            pen.circle(circle[:2], circle[2], **style)
        else:
            pen.regular_polygon(circle, choices.randint(3, 5), choices.randrange(360), **style)
    return _reduced(canvas)


def text(side: int, seed: int) -> Tensor:
    """Return dark letters of several sizes on a light page, of shape `(3, side, side)`."""
    choices, size = random.Random(seed), _OVERSAMPLING * side
    canvas, top = Image.new("RGB", (size, size), _colour(choices, 200, 230)), 0
    while top < size:
        height = _OVERSAMPLING * choices.randint(14, 30)
        line = "".join(choices.choices(string.ascii_letters + " " * 12, k=side // 5))
        ImageDraw.Draw(canvas).text((0, top), line, _colour(choices, 20, 90), ImageFont.load_default(height))
        top += height * 3 // 2
    return _reduced(canvas)


def _colour(choices: random.Random, low: int, high: int) -> tuple[int, ...]:
    return tuple(choices.randint(low, high) for _ in range(3))


def _reduced(canvas: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(canvas.reduce(_OVERSAMPLING))).permute(2, 0, 1) / 255
