"""What an earlier release saved still opens, and scores as it did then."""

import csv
import json
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_perceptual as tp
from tests.images import formula_pair

SAVED = Path(__file__).parents[1] / "saved"
RELEASES, ON_OLD_DEFAULTS = sorted(SAVED.glob("release-*")), sorted(SAVED.glob("old-defaults/0.*"))
METRICS = [
    (folder, name)
    for folder in RELEASES + ON_OLD_DEFAULTS
    for name in json.loads((folder / "expected.txt").read_text())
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
    assert results["mean"].compute().item() == pytest.approx(
        tp.NLPD(color="luma")(*PAIR).item() / 2, rel=1e-4
    )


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


@pytest.mark.parametrize(
    ("folder", "name"), [each for each in METRICS if each[0] in ON_OLD_DEFAULTS and "learned" in each[1]]
)
def test_a_state_dict_brings_back_the_default_that_it_was_learned_on(folder, name):
    metric = runpy.run_path(str(SAVED / "old-defaults/make.py"))["BUILDERS"][name]()
    metric.load_state_dict(unpickled(folder / "state_dicts.pt")[name])
    assert_scores_as_before(metric, folder, name)


def test_pickled_results_on_old_defaults():
    results = unpickled(ON_OLD_DEFAULTS[-1] / "results.pt")
    for metric in (results["tuning"].metric, results["mean"].metric):
        assert_scores_as_before(metric, ON_OLD_DEFAULTS[-1], "texture")
    assert results["alignment"].shift.shape == (2, 5, 6)


CALLS = {
    "unnamed.csv": {},
    "module.csv": {"metrics": [tp.NLPD()]},
    "texture.csv": {"metrics": ["texture-nlpd", "texture-nlpd:mse_weight=1", "psnr"]},
    "masked.csv": {"metrics": ["texture-nlpd:preset=sharp_v2"], "mask": "clean/a.png"},
}


@pytest.mark.parametrize(
    "table", sorted(SAVED.glob("old-defaults/*/*.csv")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_score_files_go_on_with_the_meaning_that_they_had(table, tmp_path, monkeypatch, caplog):
    for folder in (SAVED / "release-0.4", table.parent):
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    stored = [list(map(float, line[2:])) for line in list(csv.reader(table.read_text().splitlines()))[1:]]
    for name in ("c.png", "d.png"):  # the second run reads the record that the first one wrote
        for folder in ("out", "clean"):
            shutil.copy(f"{folder}/a.png", f"{folder}/{name}")
        rows = tp.score("out", "clean", output=table.name, resume=True, **CALLS[table.name])
        scores = [list(row.values())[2:] for row in rows]
        assert scores[:2] == stored and scores[-1] == pytest.approx(stored[0], rel=1e-4)
    assert "dropped" not in caplog.text


def test_an_earlier_score_file_is_refused_under_a_changed_metric(tmp_path, monkeypatch):
    shutil.copytree(SAVED / "release-0.4", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="the metric nlpd changed"):
        tp.score("out", "clean", {"nlpd": "nlpd:levels=2", "rmse": "rmse"}, output="scores.csv", resume=True)
