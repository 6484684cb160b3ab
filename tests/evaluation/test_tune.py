import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_perceptual as tp
from tests.evaluation.test_correlate import write_csv
from tests.images import photograph, value_and_gradient, write_image
from torch_perceptual.evaluation import trial
from torch_perceptual.evaluation.learners import FormulaLearner, Learner
from torch_perceptual.evaluation.options import Options
from torch_perceptual.evaluation.validation import Evidence, merit
from torch_perceptual.files.ratings import read_ratings

OBSERVER = tp.NLPD(color="luma", levels=3, level_weights=[0.3, 2, 1])


def write_database(folder, rows, column, rate):
    """Crops with fine or coarse noise, rated by a simulated observer."""
    lines = [f"distorted,reference,{column}"]
    for row in rows:
        target = write_image(folder / f"{row}.png", photograph()[:, row : row + 32, 200:232])
        for index in range(10):
            noise = F.interpolate(
                torch.randn(1, 1, 32 // 4 ** (index % 2), 32 // 4 ** (index % 2)), 32, mode="bilinear"
            )[0]
            prediction = write_image(
                folder / f"{row}-{index}.png", target + (0.02 + 0.01 * torch.rand(())) * noise
            )
            lines.append(f"{row}-{index}.png,{row}.png,{rate(OBSERVER(prediction, target).item())}")
    (folder / "ratings.csv").write_text("\n".join(lines))
    return folder


@pytest.fixture(scope="module")
def databases(tmp_path_factory):
    torch.manual_seed(0)
    root = tmp_path_factory.mktemp("ratings")
    return [
        write_database(root / "a", [60, 100, 140], "dmos", lambda score: 100 * score),
        write_database(root / "b", [80, 120, 160], "mos", lambda score: -math.log(score)),
    ]


@pytest.fixture(scope="module")
def tuning(databases):
    return tp.tune(databases, "nlpd:levels=3", purpose="scoring", folds=3)


def test_it_moves_towards_the_observer_on_every_scale(tuning, databases):
    assert tuning.helped and tuning.metric.level_weights[0] < 1 < tuning.metric.level_weights[1]
    for database in databases:
        expected = tp.correlate(database, "nlpd:levels=3", resamples=0)["nlpd:levels=3"]["spearman"]
        assert tuning.before[str(database)] == pytest.approx(expected)
        assert tuning.after[str(database)] > expected


def test_the_command_is_seeded_and_its_output_loads(tuning, databases, cli):
    result = cli(
        "tune", *databases, "-m", "nlpd:levels=3", "--purpose=scoring", "--folds", 3, "-o", "weights.json"
    )
    assert result.exit_code == 0 and "before" in result.stderr and "Tuning helped" in result.stderr
    assert tp.load("weights.json").sigmas == tuning.metric.sigmas
    assert cli("correlate", databases[0], "-m", "weights.json", "--resamples=0").exit_code == 0


def test_a_weak_pull_reaches_the_observer_and_leaves_a_loss_that_pulls_luma_back(databases):
    """The observer's finest level counts a sixth of the next, and it does not see colour."""
    tuning = tp.tune(databases, "nlpd:levels=3,color=ycbcr", purpose="scoring", strength=1e-5, folds=2)
    metric = tuning.metric
    assert min(tuning.after.values()) > 0.97 > max(tuning.before.values())
    assert metric.level_weights[0] < metric.level_weights[1] / 4 and len(set(metric.chroma_weight)) == 3
    clean = photograph("chelsea")[None, :, 100:164, 100:164]
    noisy = (clean + 0.1 * torch.randn_like(clean[:, :1])).requires_grad_()
    optimizer = torch.optim.Adam([noisy], 0.01)
    for _ in range(30):
        optimizer.zero_grad()
        metric(noisy, clean).backward()
        optimizer.step()
    assert F.mse_loss(noisy, clean) < 0.5 * 0.1**2


def test_it_says_when_it_cannot_help(tmp_path, caplog):
    database = write_database(tmp_path, [60, 100, 140], "dmos", lambda score: score)
    result = tp.tune(database, OBSERVER)
    assert not result.helped and result.strength == math.inf and "did not help" in caplog.text
    assert result.metric.level_weights == pytest.approx([3 * w / 3.3 for w in OBSERVER.level_weights])


@pytest.mark.parametrize("metric", ["adaptive", "weber:exponent=[1,1,1]"])
def test_the_other_metrics_tune_too(metric, databases):
    tuned = tp.tune(databases[0], metric, strength=0.01, folds=2, trial=False).metric
    assert not tuned.state_dict()
    assert tuned.tolerance != 12 if metric == "adaptive" else tuned.exponent != (1, 1, 1)


def test_what_cannot_be_tuned_is_refused(databases, tmp_path):
    with pytest.raises(ValueError, match="no weights to tune"):
        tp.tune(databases, "rmse")
    copies = [write_database(tmp_path / name, [60], "dmos", float) for name in "ab"]
    with pytest.raises(ValueError, match="two scenes"):
        tp.tune(copies)


def simulated(second_databases_taste):
    rng = np.random.default_rng(0)
    logs, slopes, databases = rng.normal(size=200), rng.normal(size=(200, 4)), np.arange(200) // 150
    badness = logs + 0.6 * slopes[:, 0] * np.where(databases, second_databases_taste, 1)
    return Evidence(logs, slopes, badness, databases, databases, np.arange(200) // 10, np.zeros(200, bool))


def test_folds_split_by_scene():
    evidence = simulated(1)
    folds = evidence.folds(5, seed=0)
    assert (np.sum(folds, 0) == 1).all()
    for fold in folds:
        assert not set(evidence.scenes[fold]) & set(evidence.scenes[~fold])
        assert set(evidence.databases[fold]) == {0, 1}


def test_a_strength_is_judged_on_scenes_left_out():
    useful = simulated(1)
    assert merit(useful, np.zeros(4), 0.001, 5, 0) > 0.99 > merit(useful, np.zeros(4), 1, 5, 0)
    rng = np.random.default_rng(1)
    useless = replace(useful, slopes=rng.normal(size=(200, 150)))
    assert merit(useless, np.zeros(150), 0.001, 5, 0) < useless.agreement(useless.logs).mean() - 0.05


def test_groups_keep_their_own_scales(databases, tmp_path):
    lines = (databases[0] / "ratings.csv").read_text().splitlines()[1:]
    results = []
    for shift in (0, 1000):
        cells = [line.split(",") for line in lines]
        rows = [
            f"{databases[0] / d},{databases[0] / r},{float(v) - shift * (n // 10)},{r}"
            for n, (d, r, v) in enumerate(cells)
        ]
        (tmp_path / "groups.csv").write_text("\n".join(["distorted,reference,dmos,group", *rows]))
        results.append(
            tp.tune(tmp_path / "groups.csv", "nlpd:levels=3", purpose="scoring", strength=0.01, folds=2)
        )
    assert results[0][1:] == results[1][1:] and results[0].helped
    expected = tp.correlate(tmp_path / "groups.csv", {"m": "nlpd:levels=3"}, resamples=0)["m"]["spearman"]
    assert list(results[0].before.values()) == pytest.approx([expected])


@pytest.mark.parametrize("preset", ["sharp_v2", "score_v1"])
def test_the_formula_for_texture_nlpd_equals_measuring_again(preset, tmp_path):
    write_csv(tmp_path)
    arguments = (
        tp.TextureNLPD(preset=preset, nlpd_weight=0.7),
        [read_ratings(tmp_path)],
        Options(device="cpu"),
    )
    learner = FormulaLearner(*arguments)
    point = np.random.default_rng(0).normal(size=len(learner.names))
    (found,), (expected,) = learner.measure([point], ""), Learner.measure(learner, [point], "")
    np.testing.assert_allclose(found.logs, expected.logs, atol=1e-3)
    np.testing.assert_allclose(found.slopes, expected.slopes, atol=1e-3)


def test_ratings_and_votes_together(databases, cli):
    rows = [line.split(",") for line in (databases[1] / "ratings.csv").read_text().splitlines()[1:]]
    votes = [
        ",".join(
            [
                *(str(databases[1] / name) for name in (a[1], a[0], b[0])),
                "0.9" if float(b[2]) > float(a[2]) else "0.1",
            ]
        )
        for a, b in itertools.combinations(rows, 2)
        if a[1] == b[1]
    ]
    Path("votes.csv").write_text("\n".join(["reference,a,b,share_preferring_b", *votes]))
    result = cli(
        "tune",
        databases[0],
        "votes.csv",
        "-m",
        "texture-nlpd:preset=sharp_v1",
        "--purpose=scoring",
        "--folds=2",
        "-o",
        "tuned.json",
    )
    report = tp.correlate("votes.csv", ["texture-nlpd:preset=sharp_v1", "tuned.json"], resamples=0)
    before, after = (figures["two_afc"] for figures in report.values())
    assert result.exit_code == 0 and f"{before:.3f}" in result.stderr and "majority" in result.stderr
    assert after > before + 0.03


@pytest.mark.parametrize(
    "start", [tp.TextureNLPD(), tp.NLPD(levels=3), tp.AdaptiveDistortion(), tp.WeberDistance()]
)
def test_a_loss_for_training_keeps_its_guards_and_its_gradient(start, databases, tmp_path):
    tuned = tp.tune(
        databases, start, strength=1e-5, folds=2, trial=False, output=tmp_path / "loss.json"
    ).metric
    for name in ("mse_weight", "grid_weight", "color_weight", "blocking_weight", "halo_weight"):
        assert getattr(tuned, name, 0) >= getattr(start, name, 0)
    clean = photograph()[None, :, 60:156, 180:276]
    noisy = clean + 0.03 * torch.randn_like(clean)
    before, after = (value_and_gradient(loss, noisy, clean)[1].norm().item() for loss in (start, tuned))
    assert after == pytest.approx(before, rel=0.3) and after != before
    assert tp.load(tmp_path / "loss.json").purpose == "training"
    assert "tuned for training" in repr(tuned) and "preset=" not in repr(tuned)


def test_an_evaluation_preset_is_tuned_for_scoring(databases):
    assert (
        tp.tune(databases, "texture-nlpd:preset=score_v2", strength=0.1, folds=2).metric.purpose == "scoring"
    )


def test_the_command_shows_the_weights_and_the_trial(databases, cli, monkeypatch):
    monkeypatch.setattr(trial, "_STEPS", 10)
    result = cli(
        "tune",
        *databases,
        "-m",
        "texture-nlpd",
        "--strength=0.01",
        "--folds=2",
        "-o",
        "w.json",
        "--plot",
        "w.svg",
    )
    assert result.exit_code == 0 and Path("w.svg").exists()
    assert f"{tp.load('w.json').band_weights[0]:.4g}" in result.stderr and "the old weights" in result.stderr


def test_a_trial_steps_back_from_a_loss_that_is_blind_to_noise(monkeypatch, caplog):
    monkeypatch.setattr(trial, "_STEPS", 100)
    crops, state = trial.Crops(), torch.get_rng_state()
    crops.add(photograph()[1:2])

    def at_share(share):
        return tp.NLPD(levels=3, normalize=False, level_weights=[1e-4, 1e-4, 1] if share == 1 else None)

    found = trial.tried(at_share, at_share(0), crops.stacked(), False)
    assert found.share == 0.5 and found.with_start > found.noisy + 2 and "50% of the change" in caplog.text
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (["distorted,reference,mos", *(f"60-{n}.png,60.png,{n}" for n in range(6))], "two scenes"),
        (
            ["distorted,reference,mos", *(f"{s}-{n}.png,{s}.png,3" for s in (60, 100) for n in range(3))],
            "constant",
        ),
        (
            [
                "distorted,reference,mos,group",
                *(f"{s}-{n}.png,{s}.png,{s},{s}" for s in (60, 100) for n in range(3)),
            ],
            "constant",
        ),
        (
            ["reference,a,b,choice", *(f"{s}.png,{s}-0.png,{s}-1.png,{c}" for s in (60, 100) for c in "AB")],
            "contradict",
        ),
    ],
)
def test_ratings_without_an_order_leave_no_file(table, cause, cli, tmp_path):
    write_database(tmp_path, [60, 100], "mos", float)
    Path("ratings.csv").write_text("\n".join(table))
    result = cli("tune", "ratings.csv", "-o", "w.json", "--plot", "w.png")
    assert result.exit_code == 2 and cause in result.stderr and not list(tmp_path.glob("w.*"))


def test_nlpd_for_training_keeps_the_level_that_removes_noise(databases):
    """The observer hardly minds that level."""
    start = tp.NLPD(levels=3)
    tuned = tp.tune(databases, start, strength=1e-5, folds=2, trial=False).metric
    share = tuned.nlpd_weight * tuned.level_weights[0] / sum(tuned.level_weights)
    assert 0.749 / 3 < share < 1 / 3 and tuned.color_weight / share < 1.7 * 3 * start.color_weight
    assert tuned.sigmas[0] == pytest.approx(start._starts["sigmas"][0], rel=0.06)
