"""The code in the README and the manual runs, page by page, among small files of the names it uses."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import torch

import torch_perceptual as tp
from tests.evaluation.test_correlate import write_csv
from tests.images import random_pair, write_folders

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"```(python|bash)\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("torch_perceptual.evaluation.trial._STEPS", 5)
    write_folders(tmp_path, ["a.png", "b.png"], lambda _: (64, 64))
    write_csv(tmp_path)
    for method in ("ours", "theirs"):
        shutil.copytree("out", method)
    Path("pairs.csv").write_text("prediction,target\nout/a.png,clean/a.png\n")
    noisy, clean = random_pair(2, 3, 32, 32)
    names = {"model": torch.nn.Conv2d(3, 3, 1), "noisy": noisy, "clean": clean}
    if page.name == "README.md":  # its text gives the import
        names = {"tp": tp, "prediction": noisy, "target": clean}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        for command in re.findall(r"^torch-perceptual (.*)", code, re.MULTILINE):
            result = cli(*shlex.split(command, comments=True))
            assert result.exit_code == 0, result.stderr
