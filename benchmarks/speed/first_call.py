"""The time of the first call on a CPU, with no compiled code kept and with it."""

import os
import subprocess
import sys
import tempfile

_CODE = """
import time, torch, torch_perceptual as tp
target = torch.rand(8, 3, 256, 256)
start = time.perf_counter()
tp.TextureNLPD(preset="sharp_v2")((0.9 * target).requires_grad_(), target).backward()
print(f"{time.perf_counter() - start:.1f}", end="")
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for name in ("compiling", "loading"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            result = subprocess.run(
                [sys.executable, "-c", _CODE], env=environment, capture_output=True, text=True, check=True
            )
            print(f"The first call takes {result.stdout} s with {name}.")


if __name__ == "__main__":
    main()
