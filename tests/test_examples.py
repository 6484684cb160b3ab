from pathlib import Path

import pytest
from images import photograph, write_image
from processes import python, torchrun

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    ("launch", "script", "options", "files"),
    [
        (python, "first_run", [], ["first_run.png"]),
        (python, "misaligned", ["--seeds=1"], ["misaligned.md"]),
        (torchrun, "denoise", ["--seeds=1", "--autocast"], ["denoise.md", "denoise.png"]),
        (
            torchrun,
            "compress",
            ["--autocast", "--lambdas=0.01"],
            ["compress.md", "compress.png", "rate_distortion.png"],
        ),
    ],
)
def test_recipe(launch, script, options, files, tmp_path):
    if script != "first_run":
        for name in ("astronaut", "coffee"):
            write_image(tmp_path / f"images/{name}.png", photograph(name)[:, :260, :260])
        options = [*options, "--images", tmp_path / "images"]
    result = launch(
        EXAMPLES / f"{script}.py",
        "--warmup=2",
        "--steps=2",
        "--device=cpu",
        "--output",
        tmp_path / "out",
        *options,
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("trained with") == 1 and "nan" not in result.stdout
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == files
