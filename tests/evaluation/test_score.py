import csv
import io
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import torch_perceptual as tp
from tests.images import random_pair, write_folders, write_image
from torch_perceptual.files.pairs import Names, find_pairs
from torch_perceptual.files.score_file import ScoreFile, identity


def read_csv(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


def test_scores_equal_the_metrics_on_mixed_sizes(cli, tmp_path):
    pairs = write_folders(tmp_path, [f"sub/{i}.png" for i in range(9)], lambda index: (16 + index % 2, 20))
    tp.WeberDistance(p=1, data_range=255).save("saved.json")
    metrics = {
        "nlpd:color=ycbcr,levels=3": tp.NLPD(color="ycbcr", levels=3),
        "adaptive:invariances=[gamma,white-balance],patch_size=3": tp.AdaptiveDistortion(
            invariances=[tp.invariances.Gamma(), tp.invariances.WhiteBalance()], patch_size=3
        ),
        "weber:exponent=[1,0.5,0]": tp.WeberDistance(exponent=[1, 0.5, 0]),
        "saved.json": tp.WeberDistance(p=1),
        "rmse": lambda y, x: (y - x).square().mean().sqrt(),
    }
    result = cli("score", "out", "clean", "--batch-pixels", 1500, *(f"-m{name}" for name in metrics))
    rows = read_csv(result.stdout)
    assert result.exit_code == 0 and "Worst by" in result.stderr
    assert list(rows[0]) == ["prediction", "target", *metrics]
    for row, (name, pair) in zip(rows, pairs.items(), strict=True):
        assert (Path(row["prediction"]), Path(row["target"])) == (Path("out", name), Path("clean", name))
        for column, metric in metrics.items():
            assert float(row[column]) == pytest.approx(metric(*pair).item(), rel=1e-5)


def test_a_shared_target_is_analysed_once_a_batch(tmp_path):
    pairs, shapes = write_folders(tmp_path, ["a.png", "b.png", "c.png"]), []
    metric = tp.NLPD()
    metric.register_forward_pre_hook(lambda _, images: shapes.append([len(image) for image in images]))
    rows = tp.score(tmp_path / "out", tmp_path / "clean/a.png", metric)
    assert shapes == [[3, 1]] and metric.reduction == "mean"
    assert rows[2]["NLPD"] == pytest.approx(tp.NLPD()(pairs["c.png"][0], pairs["a.png"][1]).item(), rel=1e-5)


def test_a_table_of_pairs_is_relative_to_itself(cli, tmp_path):
    write_folders(tmp_path / "set", ["a.png", "b.png"])
    Path("set/pairs.csv").write_text("Target;Prediction\nclean\\A.PNG;out/b.png\nclean/a.png;\n", "utf-16")
    result = cli("score", "set/pairs.csv", "-o", "scores.json")
    assert json.loads(Path("scores.json").read_text()) == tp.score("set/out/b.png", "set/clean/a.png")
    assert result.exit_code == 1 and "line 3: prediction is empty" in result.stderr and not result.stdout
    assert "also an input" in cli("score", "set/pairs.csv", "-o", "set/pairs.csv").stderr


@pytest.mark.parametrize(
    ("predictions", "targets", "expected", "named"),
    [
        ("b.jpg s/a.png c.png", "b.png s/a.tif a.png", "b.jpg:b.png s/a.png:s/a.tif", "c.png a.png"),
        ("E\u0301.PNG", "\u00e9.png", "E\u0301.PNG:\u00e9.png", ""),
        ("a_X4.png b.1.png b.2.png", "a.png b.2.bmp", "a_X4.png:a.png b.2.png:b.2.bmp", "b.1.png"),
        ("a.png A.png", "a.bmp A.bmp", "A.png:A.bmp a.png:a.bmp", ""),
        ("a.png A.png", "a.png", "a.png:a.png", "A.png"),
        ("a.jpg a.png", "a.png", "a.jpg:a.png a.png:a.png", ""),
        ("a.jpg", "a.png a.bmp", "", "a.jpg a.bmp a.png"),
        ("a.png ._a.png .DS_Store .cache/b.png Thumbs.db", "a.png", "a.png:a.png", ""),
    ],
)
def test_pairing(predictions, targets, expected, named, tmp_path):
    for folder, names in (("p", predictions), ("t", targets)):
        for name in names.split():
            (tmp_path / folder / name).parent.mkdir(exist_ok=True, parents=True)
            (tmp_path / folder / name).touch()
    pairs, problems, _ = find_pairs(tmp_path / "p", tmp_path / "t", Names(suffixes=["_x4"]))
    start = len(str(tmp_path)) + 3
    assert [f"{pair.prediction[start:]}:{pair.target[start:]}" for pair in pairs] == expected.split()
    assert [Path(problem.partition(": ")[0]).name for problem in problems] == named.split()


def test_bad_files_are_named_and_cost_no_other_pair(cli, tmp_path):
    write_folders(tmp_path, ["cut.png", "empty.png", "good.png", "alone.png", "size.png", "[red].png"])
    Path("out/cut.png").write_bytes(Path("out/cut.png").read_bytes()[:200])
    Path("out/empty.png").write_bytes(b"")
    Path("out/[red].png").write_text("no image")
    Path("clean/alone.png").unlink()
    write_image(Path("out/size.png"), torch.rand(3, 8, 9))
    result = cli("score", "out", "clean", "-o", "scores.csv")
    assert result.exit_code == 1
    assert [Path(row["prediction"]).name for row in read_csv(Path("scores.csv").read_text())] == ["good.png"]
    for cause in (
        "cut.png: image file is truncated",
        "empty.png: the file is empty",
        "alone.png: no target",
        "[red].png",
    ):
        assert cause in result.stderr
    assert "is 9×8" in result.stderr and "is 20×16" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-o nowhere/scores.csv", "nowhere does not exist"),
        ("-o scores.xlsx", ".csv or .json"),
        ("-m vif", "unknown metric 'vif'"),
        ("-m nlpd:level=2", "levels"),
        ("-m nlpd:levels=two", "must be an integer"),
        ("-m none.json", "no such file"),
        ("--device abacus", "cannot use the device"),
        ("--resume", "needs the output"),
        ("--maps clean", "would overwrite"),
        ("--workers 1000000", "at most"),
        ("-m weber --round-luma", "only to NLPD"),
    ],
)
def test_bad_options_fail_before_the_work(arguments, message, cli, tmp_path):
    write_folders(tmp_path, ["a.png"])
    result = cli("score", "out", "clean", *arguments.split())
    assert result.exit_code == 2 and message in result.stderr and "Scoring" not in result.stderr


def test_crop_and_rounded_luma(tmp_path):
    pair = write_folders(tmp_path, ["a.png"])["a.png"]
    weights = torch.tensor([0.298936021293775, 0.587043074451121, 0.114020904255103], dtype=torch.float64)
    lumas = [
        torch.einsum("c,chw->hw", weights, 255 * x.double()).round()[None, 3:-3, 3:-3] / 255 for x in pair
    ]
    (row,) = tp.score(tmp_path / "out", tmp_path / "clean", crop=3, round_luma=True)
    assert row["nlpd"] == pytest.approx(tp.NLPD()(*lumas).item(), rel=1e-5)


def test_maps_and_awkward_names(cli, tmp_path):
    write_folders(tmp_path, ["a.png", "a.bmp", "s/$x^{.png"])
    assert cli("score", "out", "clean", "-m", "nlpd", "-m", "rmse", "--maps", "maps").exit_code == 0
    pictures = sorted(path.relative_to("maps").as_posix() for path in Path("maps").rglob("*.*"))
    assert pictures == ["a-2.png", "a.png", "s/$x^{.png"] and Image.open("maps/a.png").width > 1000
    write_image(Path("=1+1.png"), random_pair(3, 16, 20)[0])
    assert read_csv(cli("score", "=1+1.png", "clean/a.png").stdout)[0]["prediction"] == "./=1+1.png"


@given(st.lists(st.text('=+@,"\n\r\t é\udc80a', min_size=1), max_size=4), st.sampled_from(["csv", "json"]))
def test_any_name_survives_the_score_file(tmp_path_factory, names, extension):
    file = ScoreFile(tmp_path_factory.mktemp("scores") / f"scores.{extension}")
    file.rewrite(["prediction", "target", "nlpd"], [])
    for name in names:
        file.append({"prediction": name, "target": "t", "nlpd": 1 / 3})
    rows = [
        (identity(row["prediction"], "t"), row["nlpd"])
        for row in file.finished_rows(["prediction", "target", "nlpd"])
    ]
    assert rows == [(identity(name, "t"), 1 / 3) for name in names]


@pytest.mark.parametrize("extension", ["csv", "json"])
def test_resume_scores_only_the_rest(extension, tmp_path):
    write_folders(tmp_path, [f"{i}.png" for i in range(4)])
    output, scored = tmp_path / f"scores.{extension}", []

    def run(**options):
        metrics = {"mean": lambda y, x: scored.append(len(y)) or y.flatten(1).double().mean(1)}
        return tp.score(tmp_path / "out", tmp_path / "clean", metrics, output=output, **options)

    rows, whole = run(), output.read_bytes()
    output.write_bytes(whole[:-9])  # as if killed in the middle of the last number
    assert run(resume=True) == rows and output.read_bytes() == whole and scored == [4, 1]
    with pytest.raises(ValueError, match=r"cannot resume.*columns"):
        tp.score(tmp_path / "out", tmp_path / "clean", output=output, resume=True)
    assert output.read_bytes() == whole


def test_running_out_of_memory_falls_back_to_single_pairs(tmp_path):
    def greedy(prediction, target):
        if len(prediction) > 1:
            raise torch.OutOfMemoryError
        return torch.ones(1)

    write_folders(tmp_path, ["a.png", "b.png"])
    assert [row["m"] for row in tp.score(tmp_path / "out", tmp_path / "clean", {"m": greedy})] == [1, 1]


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_finished_rows_survive_a_signal(name, tmp_path):
    write_folders(tmp_path, ["a.png"])
    (tmp_path / "pairs.csv").write_text("prediction,target\n" + "out/a.png,clean/a.png\n" * 20_000)
    output = tmp_path / "scores.csv"
    command = [
        sys.executable,
        "-m",
        "torch_perceptual",
        "score",
        tmp_path / "pairs.csv",
        "-o",
        output,
        "--batch-pixels=1",
    ]
    # A test run in the background would pass on that it ignores Ctrl-C.
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (output.exists() and output.read_text().count("\n") > 3):
            time.sleep(0.05)
        process.send_signal(getattr(signal, name))
        messages = process.communicate()[1]
    assert process.returncode == (130 if name == "SIGINT" else -9) and "Traceback" not in messages
    assert len(read_csv(output.read_text())) >= 3


def test_resume_keeps_a_pair_that_is_listed_twice(cli, tmp_path):
    write_folders(tmp_path, ["a.png"])
    for count in (1, 3):
        Path("pairs.csv").write_text("prediction,target\n" + "out/a.png,clean/a.png\n" * count)
        cli("score", "pairs.csv", "-o", "scores.csv", "--resume")
        assert len(read_csv(Path("scores.csv").read_text())) == count


def test_the_output_never_replaces_a_saved_metric(cli, tmp_path):
    write_folders(tmp_path, ["a.png"])
    tp.NLPD(levels=2).save("weights.json")
    assert "also an input" in cli("score", "out", "clean", "-m", "weights.json", "-o", "weights.json").stderr
    assert tp.load("weights.json").levels == 2
