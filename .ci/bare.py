"""Link into a new environment only what a bare GPU machine has. Usage: bare.py FOLDER"""

import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

BARE = "torch torchvision triton numba numpy scipy pillow scikit-image typer rich lazy-loader pytest"


def main() -> None:
    venv.create(sys.argv[1], symlinks=True)
    site = Path(sysconfig.get_path("purelib", vars={"base": sys.argv[1]}))
    waiting, seen = [Requirement(name) for name in BARE.split()], set()
    while waiting:
        wanted = waiting.pop()
        if str(wanted) in seen:
            continue
        seen.add(str(wanted))
        package = metadata.distribution(wanted.name)
        for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(package.locate_file(top))
        for needed in map(Requirement, package.requires or ()):
            if not needed.marker or any(
                needed.marker.evaluate({"extra": extra}) for extra in ("", *wanted.extras)
            ):
                waiting.append(needed)


if __name__ == "__main__":
    main()
