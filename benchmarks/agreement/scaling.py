"""The time and the peak memory of `tune`, on made-up votes in the layout of BAPPS, at two sizes."""

import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

from ..speed.measure import peak_megabytes
from ..tables import markdown


def write_votes(root: Path, count: int) -> None:
    generator, photograph = np.random.default_rng(0), data.astronaut()
    for folder in ("ref", "p0", "p1", "judge"):
        (root / folder).mkdir(parents=True)
    for index in range(count):
        (top, left), strengths = generator.integers(448, size=2), generator.uniform(2, 20, 2)
        for folder, strength in zip(("ref", "p0", "p1"), (0, *strengths), strict=True):
            crop = photograph[top : top + 64, left : left + 64] + generator.normal(0, strength, (64, 64, 3))
            Image.fromarray(crop.clip(0, 255).astype(np.uint8)).save(
                root / folder / f"{index}.png", compress_level=1
            )
        np.save(root / "judge" / f"{index}.npy", [generator.binomial(5, strengths[0] / strengths.sum()) / 5])


def main() -> None:
    rows = []
    for count in (1_000, 5_000):
        with tempfile.TemporaryDirectory() as folder:
            write_votes(Path(folder, "votes"), count)
            start = time.perf_counter()
            memory = peak_megabytes(
                Path(folder), "tune", "votes", "-m", "texture-nlpd", "--no-trial", "-o", "tuned.json"
            )
            rows.append([f"{count:,}", f"{time.perf_counter() - start:.0f}", f"{memory:.0f}"])
    print(markdown(["votes", "seconds", "peak memory, MB"], rows))


if __name__ == "__main__":
    main()
