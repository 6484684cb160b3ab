"""What an earlier release saved still opens, and scores as it did then."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_perceptual as tp
from tests.images import formula_pair
from torch_perceptual._scoring.table import _fingerprint

RELEASES = sorted((Path(__file__).parents[1] / "saved").glob("release-*"))
METRICS = [
    (folder, name) for folder in RELEASES for name in json.loads((folder / "expected.txt").read_text())
]
PAIR = formula_pair(17, 23)


def unpickled(path):
    return torch.load(path, weights_only=False)


def assert_scores_as_before(metric, folder, name):
    expected = json.loads((folder / "expected.txt").read_text())[name]
    assert metric(*PAIR).item() == pytest.approx(expected, rel=1e-12)
    assert metric(*(image.float() for image in PAIR)).item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("folder", "name"), METRICS, ids=lambda value: getattr(value, "name", value))
class TestMetrics:
    def test_weights_file(self, folder, name):
        assert_scores_as_before(tp.load(folder / f"{name}.json"), folder, name)

    def test_state_dict(self, folder, name):
        metric = tp.load(folder / f"{name}.json")
        for offsets in metric.parameters():
            offsets.data.zero_()
        state = unpickled(folder / "state_dicts.pt")[name]
        torch.nn.Sequential(metric).load_state_dict({f"0.{key}": value for key, value in state.items()})
        assert_scores_as_before(metric, folder, name)

    def test_pickled_module_scores_trains_and_saves(self, folder, name, tmp_path):
        metric = unpickled(folder / "modules.pt")[name]
        assert_scores_as_before(metric, folder, name)
        metric(PAIR[0].float().requires_grad_(), PAIR[1].float()).backward()
        assert all(offsets.grad.any() for offsets in metric.parameters())
        metric.save(tmp_path / "again.json")
        assert_scores_as_before(tp.load(tmp_path / "again.json"), folder, name)
        assert repr(tp.load(tmp_path / "again.json")) == repr(tp.load(folder / f"{name}.json"))


def test_pickled_results():
    results = unpickled(RELEASES[0] / "results.pt")
    assert_scores_as_before(results["tuning"].metric, RELEASES[0], "nlpd")
    assert results["tuning"][1:] == ({"a": 0.5}, {"a": 0.6}, 0.1, True)
    assert_close(results["explanation"][:3], tp.AdaptiveDistortion().explain(*PAIR)[:3])
    results["mean"].update(PAIR[1].float(), PAIR[1].float())
    assert results["mean"].compute().item() == pytest.approx(tp.NLPD()(*PAIR).item() / 2, rel=1e-4)


@pytest.mark.parametrize("table", ["scores.csv", "scores.json"])
@pytest.mark.parametrize("saved", RELEASES, ids=lambda folder: folder.name)
def test_score_files_resume(saved, table, tmp_path, monkeypatch, caplog):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for folder in ("out", "clean"):
        shutil.copy(f"{folder}/a.png", f"{folder}/c.png")
    rows = tp.score("out", "clean", ["nlpd", "rmse"], output=table, resume=True)
    assert rows[:2] == json.loads((saved / "scores.json").read_text())
    assert "dropped" not in caplog.text
    assert rows[2]["nlpd"] == pytest.approx(rows[0]["nlpd"], rel=1e-5)


def test_later_options_leave_the_fingerprint_that_release_0_3_wrote():
    written = "e0d8dee186000d7226381a3d0c4c191d0206b28a26e697cad938a126963d062c"
    assert _fingerprint(tp.TextureNLPD(reduction="none")) == written
    assert _fingerprint(tp.TextureNLPD(reduction="none", halo_weight=1)) != written
