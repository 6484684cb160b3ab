"""Train a small network to turn DPED's iPhone photographs into its Sony ones, which do not line up."""

import argparse
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor, nn

import torch_perceptual as tp

from ..tables import markdown, spread
from . import baselines
from .judges import Scores, judge
from .losses import L1, OURS, Recipe, label, loss_of
from .pictures import side_by_side
from .restorers import ShuffleDenoiser
from .study import Trainer

_COLUMNS = {"PSNR": ".2f", "SSIMULACRA2": ".1f", "LPIPS": ".3f", "DISTS": ".3f"}
CASES = ("no alignment", "targets warped by DIS flow", "Aligned", "+ FDL")


def registered(folder: Path, scene: int) -> Tensor:
    """Return a scene at half size: the phone's RGB, then the camera's by homography and by flow."""
    paths = (folder / device / f"{scene}.jpg" for device in ("iphone", "sony"))
    phone, camera = (
        cv2.resize(cv2.imread(str(path)), None, None, 0.5, 0.5, cv2.INTER_AREA) for path in paths
    )
    (ours, features), (theirs, others) = (
        cv2.SIFT_create(3000).detectAndCompute(image, None) for image in (phone, camera)
    )
    matches = [a for a, b in cv2.BFMatcher().knnMatch(features, others, k=2) if a.distance < 0.7 * b.distance]
    points = np.array([[theirs[match.trainIdx].pt, ours[match.queryIdx].pt] for match in matches])
    homography, size = cv2.findHomography(points[:, 0], points[:, 1], cv2.RANSAC, 3)[0], phone.shape[1::-1]
    camera = cv2.warpPerspective(
        camera, homography, size, flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT
    )
    greys = (cv2.equalizeHist(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)) for image in (phone, camera))
    flow = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(*greys, None)
    places = flow + np.dstack(np.meshgrid(*map(np.arange, size))).astype(np.float32)
    images = [image[..., ::-1] for image in (phone, camera, cv2.remap(camera, places, None, cv2.INTER_CUBIC))]
    height, width = phone.shape[:2]
    return (
        torch.from_numpy(np.dstack(images)[height // 4 : -height // 4, width // 4 : -width // 4]).permute(
            2, 0, 1
        )
        / 255
    )


def enhanced(trainer: Trainer, tests: list[Tensor], recipe: Recipe, case: str, seed: int) -> list[Tensor]:
    loss = tp.Aligned(loss_of(recipe)) if case == "Aligned" else loss_of(recipe)
    distribution = baselines.frequency_distribution() if case == "+ FDL" else None

    def objective(network: nn.Module, crops: Tensor) -> Tensor:
        phone, camera, warped = crops.chunk(3, 1)
        output, target = network(phone), warped if "flow" in case else camera
        if distribution is None:
            return loss(output, target)
        # FDL gets as much weight as the loss beside it, whatever their scales are.
        own, added = loss(output, target), distribution(output, target)
        return own + (own / added).detach() * added

    torch.manual_seed(seed)
    options = {"steps": 600, "learning_rate": 2e-3, "batch": (2, 96), "seed": seed}
    network = trainer.trained([recipe, case], ShuffleDenoiser(), objective, **options)
    return [network(test[None, :3])[0].detach() for test in tests]


def scores(trainer: Trainer, tests: list[Tensor], recipe: Recipe, case: str, seed: int) -> Scores:
    """Compare with the camera's photographs as the optical flow has warped them."""
    return judge(enhanced(trainer, tests, recipe, case, seed), [test[6:] for test in tests], tuple(_COLUMNS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path, help="DPED's folder test_photos, with iphone/ and sony/")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    trainer, rows = Trainer(options.output, "DPED"), []
    scenes = [
        trainer.kept(["scene", scene], partial(registered, options.photos, scene)) for scene in range(29)
    ]
    trainer.photographs, tests = (
        [s for n, s in enumerate(scenes) if n % 4 != 3],
        [s[:, :256, :256] for s in scenes[3::4]],
    )
    for recipe in (L1, OURS):
        for case in options.cases:
            runs = [
                trainer.kept(["scores", recipe, case, s], partial(scores, trainer, tests, recipe, case, s))
                for s in options.seeds
            ]
            rows.append(
                [label(recipe), case, *(spread([run[c] for run in runs], s) for c, s in _COLUMNS.items())]
            )
    print(markdown(["loss", "alignment", *_COLUMNS], rows))
    columns = {case: enhanced(trainer, tests[:4], OURS, case, options.seeds[0]) for case in options.cases}
    side_by_side(columns | {"original": [test[6:] for test in tests[:4]]}, options.output / "DPED.png")


if __name__ == "__main__":
    main()
