"""What an earlier release saved still opens, and scores as it did then."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from images import formula_pair
from torch.testing import assert_close

import torch_perceptual as tp

SAVED = Path(__file__).parent / "saved" / "release-0.1"
EXPECTED = json.loads((SAVED / "expected.txt").read_text())
PAIR = formula_pair(17, 23)


def unpickled(name):
    return torch.load(SAVED / name, weights_only=False)


def assert_scores_as_before(metric, name):
    assert metric(*PAIR).item() == pytest.approx(EXPECTED[name], rel=1e-12)
    assert metric(*(image.float() for image in PAIR)).item() == pytest.approx(EXPECTED[name], rel=1e-4)


@pytest.mark.parametrize("name", EXPECTED)
class TestMetrics:
    def test_weights_file(self, name):
        assert_scores_as_before(tp.load(SAVED / f"{name}.json"), name)

    def test_state_dict(self, name):
        metric = tp.load(SAVED / f"{name}.json")
        for offsets in metric.parameters():
            offsets.data.zero_()
        metric.load_state_dict(unpickled("state_dicts.pt")[name])
        assert_scores_as_before(metric, name)

    def test_pickled_module_scores_trains_and_saves(self, name, tmp_path):
        metric = unpickled("modules.pt")[name]
        assert_scores_as_before(metric, name)
        assert repr(metric) == repr(tp.load(SAVED / f"{name}.json"))
        metric(PAIR[0].float().requires_grad_(), PAIR[1].float()).backward()
        assert all(offsets.grad.any() for offsets in metric.parameters())
        metric.save(tmp_path / "again.json")
        assert_scores_as_before(tp.load(tmp_path / "again.json"), name)


def test_pickled_results():
    results = unpickled("results.pt")
    assert_scores_as_before(results["tuning"].metric, "nlpd")
    assert results["tuning"][1:] == ({"a": 0.5}, {"a": 0.6}, 0.1, True)
    assert_close(results["explanation"][:3], tp.AdaptiveDistortion().explain(*PAIR)[:3])
    results["mean"].update(PAIR[1].float(), PAIR[1].float())
    assert results["mean"].compute().item() == pytest.approx(EXPECTED["nlpd"] / 2, rel=1e-4)


@pytest.mark.parametrize("table", ["scores.csv", "scores.json"])
def test_score_files_resume(table, tmp_path, monkeypatch):
    shutil.copytree(SAVED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for folder in ("out", "clean"):
        shutil.copy(f"{folder}/a.png", f"{folder}/c.png")
    rows = tp.score("out", "clean", ["nlpd", "rmse"], output=table, resume=True)
    assert rows[:2] == json.loads((SAVED / "scores.json").read_text())
    assert rows[2]["nlpd"] == pytest.approx(rows[0]["nlpd"], rel=1e-5)
