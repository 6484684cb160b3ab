"""Databases and tables that would give a wrong figure silently, and outputs that would replace inputs."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import torch_perceptual as tp
from tests.evaluation.test_correlate import write_csv, write_tid
from tests.evaluation.test_votes import MATCHED, write_bapps, write_flat, write_table
from torch_perceptual.evaluation.statistics import matched_shares


def two_afc(path="."):
    return tp.correlate(path, "rmse", resamples=0)["rmse"]["two_afc"]


@pytest.mark.parametrize(
    "command",
    [
        "correlate . -o votes.csv",
        "correlate . --plot a0.png",
        "correlate . -m weights.json -o weights.json",
        "tune . -o votes.csv",
        "tune . -m weights.json -o weights.json",
        "fit . -o a0.png",
        "score a0.png b0.png -m weights.json -o weights.json",
    ],
)
def test_no_output_replaces_an_input(command, cli, tmp_path):
    write_table(tmp_path)
    tp.NLPD().save("weights.json")
    before, result = Path(command.split()[-1]).read_bytes(), cli(*command.split())
    assert "also an input" in result.stderr and Path(command.split()[-1]).read_bytes() == before


def write_pipal():
    Path("Train_Label").mkdir()
    for scene in ("A1", "A2"):
        write_flat(Path(f"Train_Ref/{scene}.bmp"), 0)
        for n in range(1, 7):
            write_flat(Path(f"Distortion_1/{scene}_00_0{n}.bmp"), n)
            write_flat(Path(f"results/{scene}_00_0{n}.bmp"), 9 - n)
        Path(f"Train_Label/{scene}.txt").write_text(
            "".join(f"{scene}_00_0{n}.bmp,{1500 - n}\n" for n in range(1, 7))
        )


def test_pipal_with_namesakes_and_with_labels_doubled_or_lost(cli, caplog):
    write_pipal()
    assert tp.correlate(".", "rmse")["rmse"]["spearman"] == pytest.approx(1) and not caplog.text
    shutil.copy("Train_Label/A1.txt", "Train_Label/A1 (1).txt")
    with pytest.raises(ValueError, match="6 images are rated twice"):
        tp.correlate(".", "rmse")
    for name in ("A1", "A1 (1)"):
        Path(f"Train_Label/{name}.txt").unlink()
    tp.correlate(".", "rmse")
    assert "7 images have no rating" in caplog.text


def test_tid_with_ratings_lost(cli, tmp_path, caplog):
    write_tid(tmp_path)
    Path("mos_with_names.txt").write_text("\n".join(Path("mos_with_names.txt").read_text().splitlines()[2:]))
    tp.correlate(".", "rmse", resamples=0)
    assert "2 images have no rating" in caplog.text


def test_bapps_with_stray_tables_lost_votes_and_its_training_set(cli, tmp_path, caplog):
    write_bapps(tmp_path)
    Path("scores.csv").write_text("prediction,target,nlpd\na,b,1\n")
    Path("._notes.csv").write_bytes(b"\0\5\26\7")
    assert two_afc() == pytest.approx(np.mean(MATCHED)) and not caplog.text
    shutil.copytree("2afc/val", "2afc/train")
    Path("2afc/val/cnn/judge/000001.npy").unlink()
    two_afc()
    assert "3 images have no rating" in caplog.text and "64×64" in caplog.text


def test_a_row_for_each_person_is_pooled_and_groups_are_reported(cli, tmp_path):
    write_table(tmp_path)
    rows = ["r0.png,a0.png,b0.png,1,x"] * 2 + ["r0.png,b0.png,a0.png,0,x", "r0.png,a0.png,b0.png,0,x"]
    Path("votes.csv").write_text("\n".join(["reference,a,b,share_preferring_b,group", *rows]))
    report = tp.correlate(".", "rmse")["rmse"]
    assert (
        report["baselines"]["majority"] == report["by_distortion"]["x"]["two_afc"] == 0.75
        and report["votes"] == 1
    )


def test_scores_that_differ_by_rounding_are_a_tie():
    assert matched_shares(np.array([0.3, 0.3]), np.array([0.3000001, 0.301]), np.ones(2)).tolist() == [0.5, 0]


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ("dist_name,ref_name,dmos,distortion", []),
        (
            "Image,Source image,score,mos",
            ["--column=distorted=image", "--column=reference=Source image", "--column=dmos=score"],
        ),
        ("distorted,reference,mos,distortion", ["--column", "dmos=mos"]),
    ],
)
def test_other_names_of_columns(header, flags, cli, tmp_path):
    write_csv(tmp_path)
    expected, lines = (
        tp.correlate(".", "rmse")["rmse"]["spearman"],
        Path("ratings.csv").read_text("utf-8").split("\n"),
    )
    Path("ratings.csv").write_text("\n".join([header, *lines[1:]]), "utf-8")
    result = cli("correlate", ".", "-m", "rmse", "--resamples=0", *flags)
    assert f'"spearman": {expected}' in result.stdout and "negative" not in result.stderr
    plain = " ".join(cli("correlate", ".", "-m", "rmse", "--resamples=0").stderr.split())
    assert ("--column" in plain) == bool(flags)
