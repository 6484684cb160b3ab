import shutil
from pathlib import Path

import pytest

from tests.evaluation.test_correlate import write_csv

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def figures(notebook):
    return sum(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_it_runs_and_shows_its_figures_when_opened(path, tmp_path, monkeypatch):
    write_csv(tmp_path)
    monkeypatch.setenv("QUICK", "1")
    monkeypatch.setenv("RATINGS", str(tmp_path / "ratings.csv"))
    shutil.copy(NOTEBOOKS / "pictures.py", tmp_path)
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    nbclient.execute(notebook, cwd=tmp_path)
    assert figures(notebook) >= stored >= 3
