import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_perceptual as tp
from tests.images import write_image

# The errors of `a` and `b` in 8-bit steps, and the share preferring `b`. The third is a tie.
VOTES = [(9, 3, 0.8), (2, 7, 0.4), (5, 5, 1.0), (1, 4, 0.9), (8, 6, 0.5), (6, 2, 1.0)]
MATCHED = [0.8, 0.6, 0.5, 0.1, 0.5, 1.0]


def write_flat(path, steps):
    write_image(path, torch.full((3, 4, 4), (100 + steps) / 255))


def write_table(folder):
    for n, (a, b, _) in enumerate(VOTES):
        for name, steps in (("r", 0), ("a", a), ("b", b)):
            write_flat(folder / f"{name}{n}.png", steps)
    rows = [f"r{n}.png,a{n}.png,b{n}.png,{share}" for n, (*_, share) in enumerate(VOTES)]
    (folder / "votes.csv").write_text("\n".join(["reference,a,b,share_preferring_b", *rows]))


def write_bapps(folder):
    for n, (a, b, share) in enumerate(VOTES):
        subset = folder / "2afc" / "val" / ("cnn" if n < 4 else "color")
        for name, steps in (("ref", 0), ("p0", a), ("p1", b)):
            write_flat(subset / name / f"{n:06}.png", steps)
        (subset / "judge").mkdir(exist_ok=True)
        np.save(subset / "judge" / f"{n:06}.npy", np.array([share], np.float32))


@pytest.mark.parametrize("write", [write_table, write_bapps])
@pytest.mark.parametrize("metric", ["rmse", "psnr"])
def test_the_share_matched_and_its_baselines(write, metric, cli, tmp_path):
    write(tmp_path)
    result = cli("correlate", ".", "-m", metric, "--plot", "p.png")
    report, shares = json.loads(result.stdout)[metric], np.array([share for *_, share in VOTES])
    assert report["two_afc"] == pytest.approx(np.mean(MATCHED)) and report["votes"] == 6
    assert report["intervals"]["two_afc"][0] < report["two_afc"] < report["intervals"]["two_afc"][1]
    assert report["baselines"] == pytest.approx(
        {"always_a": 1 - shares.mean(), "always_b": shares.mean(), "majority": 0.8}
    )
    assert "majority" in result.stderr and Path("p.png").exists()


def test_bapps_by_subset_and_from_any_depth(tmp_path):
    write_bapps(tmp_path)
    assert tp.correlate(tmp_path / "2afc/val", "rmse")["rmse"]["by_distortion"]["color"]["two_afc"] == 0.75
    assert tp.correlate(tmp_path / "2afc/val/cnn", "rmse")["rmse"]["two_afc"] == pytest.approx(0.5)
    (tmp_path / "2afc/val/cnn/judge/000001.npy").write_text("no")
    with pytest.raises(ValueError, match=r"000001.npy: expected one number"):
        tp.correlate(tmp_path, "rmse")


def test_a_table_as_a_spreadsheet_saves_it(tmp_path):
    write_table(tmp_path)
    rows = [
        f"A{n}.PNG; b{n}.png;r{n}.png;{100 * share:.1f} %".replace(".0 ", ",0 ")
        for n, (*_, share) in enumerate(VOTES)
    ]
    (tmp_path / "votes.csv").write_text(
        "\r\n".join(["votes", "A;B;Reference;Share preferring B", *rows, ";;;"]), "utf-16"
    )
    assert tp.correlate(tmp_path, "rmse")["rmse"]["two_afc"] == pytest.approx(np.mean(MATCHED))
    (tmp_path / "votes.csv").write_text("reference,a,b,share_preferring_b\nr0.png,a0.png,b0.png,80")
    with pytest.raises(ValueError, match=r"line 2: share_preferring_b must be from 0 to 1"):
        tp.correlate(tmp_path, "rmse")


def test_pipal_gives_correlations_and_the_votes_that_its_elo_predicts(tmp_path):
    (tmp_path / "Train_Label").mkdir()
    for scene in (1, 2):
        write_flat(tmp_path / f"Train_Ref/A000{scene}.bmp", 0)
        for n in range(3):
            write_flat(tmp_path / f"Distortion_{scene}/A000{scene}_0{n}_00.bmp", 1 + n)
        lines = [f"A000{scene}_0{n}_00.bmp,{1800 - 400 * n}.0\r\n" for n in range(3)]
        (tmp_path / f"Train_Label/A000{scene}.txt").write_text("".join(lines))
    report = tp.correlate(tmp_path, "rmse", resamples=5)["rmse"]
    assert report["spearman"] == pytest.approx(1) and report["votes"] == 6
    assert report["two_afc"] == pytest.approx((2 * 10 / 11 + 100 / 101) / 3)


@pytest.mark.parametrize("column", ["choice", "share_preferring_b"])
def test_votes_as_letters_in_a_workbook_with_bare_names(column, tmp_path):
    import openpyxl

    write_table(tmp_path / "images")
    book = openpyxl.Workbook()
    book.active.append(["Reference", "A", "B", column])
    for n, (*_, share) in enumerate(VOTES):
        for person in range(10):
            book.active.append([f"r{n}.png", f"a{n}.png", f"b{n}.png", "B" if person < 10 * share else "a"])
    book.save(tmp_path / "votes.xlsx")
    assert tp.correlate(tmp_path / "votes.xlsx", "rmse")["rmse"]["two_afc"] == pytest.approx(np.mean(MATCHED))
    write_flat(tmp_path / "others/a0.png", 0)
    with pytest.raises(ValueError, match=r"a0\.png is ambiguous"):
        tp.correlate(tmp_path / "votes.xlsx", "rmse")


def test_votes_that_run_the_other_way_get_a_hint_that_works(cli, tmp_path):
    write_table(tmp_path)
    Path("votes.csv").write_text(Path("votes.csv").read_text().replace("reference,a,b", "reference,b,a"))
    assert "--column a=b --column b=a" in " ".join(cli("correlate", ".", "-m", "rmse").stderr.split())
    result = cli("correlate", ".", "-m", "rmse", "--column", "a=b", "--column", "b=a")
    assert json.loads(result.stdout)["rmse"]["two_afc"] == pytest.approx(np.mean(MATCHED))
