"""Pairs a second of `score` beside a plain loop over pyiqa and beside decoding alone, and its memory."""

import argparse
import tempfile
import time
from collections import deque
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage import data

import torch_perceptual as tp
from torch_perceptual.evaluation.loading import Loader
from torch_perceptual.files.images import Reading
from torch_perceptual.files.pairs import Names, find_pairs

from ..tables import markdown
from .measure import hardware, median_seconds, peak_megabytes


def write_pairs(root: Path, count: int, side: int) -> None:
    """Write PNG crops of a photograph, with and without noise."""
    rng, photograph = np.random.default_rng(0), data.astronaut()
    for folder in ("out", "clean"):
        (root / folder).mkdir(parents=True)
    for index in range(count):
        top, left = rng.integers(513 - side, size=2)
        clean = photograph[top : top + side, left : left + side]
        noisy = (clean + rng.normal(0, 5, clean.shape)).clip(0, 255).astype(np.uint8)
        for folder, samples in (("out", noisy), ("clean", clean)):
            Image.fromarray(samples).save(root / folder / f"{index}.png", compress_level=1)


def speed(root: Path, device: torch.device, count: int = 48) -> str:
    import pyiqa

    write_pairs(root, count, 512)
    pairs = find_pairs(root / "out", root / "clean", Names()).pairs
    peer = pyiqa.create_metric("nlpd", device=device)
    steps = {
        "score": lambda: tp.score(root / "out", root / "clean", "nlpd", device=device),
        "loop over pyiqa": lambda: [peer(*pair).item() for pair in pairs],
        "decoding alone": lambda: deque(Loader(torch.device("meta"), [Reading()])(pairs), maxlen=0),
    }
    seconds = median_seconds(steps, device, rounds=3)
    rows = [
        [name, f"{count / each:.1f}", f"{seconds['loop over pyiqa'] / each:.1f}"]
        for name, each in seconds.items()
    ]
    return markdown([f"{count} pairs of 512×512 PNG", "pairs a second", "speed / pyiqa's"], rows)


def write_videos(root: Path, count: int) -> None:
    root.mkdir()
    for name in ("out", "clean"):
        frame = b"FRAME\n" + np.random.default_rng().bytes(320 * 180 * 3 // 2)
        (root / f"{name}.y4m").write_bytes(b"YUV4MPEG2 W320 H180 F25:1 C420\n" + count * frame)


def memory(root: Path, count: int, is_video: bool, device: torch.device) -> float:
    write_videos(root, count) if is_video else write_pairs(root, count, 64)
    names = [f"{name}{'.y4m' * is_video}" for name in ("out", "clean")]
    return peak_megabytes(root, "score", *names, "-o", "scores.csv", f"--device={device}")


def comparison(root: Path, count: int, device: torch.device) -> list[str]:
    write_pairs(root, count, 64)
    for method in "abcde":
        (root / method).symlink_to("out")
    start = time.perf_counter()
    peak = peak_megabytes(
        root, "compare", *"abcde", "--target=clean", "-o", "report.json", f"--device={device}"
    )
    return [f"{count:,}", f"{time.perf_counter() - start:.0f}", f"{peak:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    device = parser.parse_args().device
    print(hardware(device), end="\n\n")
    with tempfile.TemporaryDirectory() as folder:
        print(speed(Path(folder, "speed"), device), flush=True)
        rows = [
            [
                f"{count:,} {kind}",
                f"{memory(Path(folder, f'{count} {kind}'), count, 'Y4M' in kind, device):.0f}",
            ]
            for kind, counts in {
                "pairs of 64×64": (2_000, 10_000),
                "frames of 320×180 Y4M": (100, 1_000),
            }.items()
            for count in counts
        ]
        print(markdown(["input", "peak memory of the command, MB"], rows))
        rows = [comparison(Path(folder, f"compare {count}"), count, device) for count in (1_000, 10_000)]
        print(markdown(["compare, five methods, images of 64×64", "seconds", "peak memory, MB"], rows))


if __name__ == "__main__":
    main()
