import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from scipy import optimize, stats

import torch_perceptual as tp
from tests.images import random_pair, write_image
from torch_perceptual.evaluation import statistics as agreement
from torch_perceptual.files.ratings import read_ratings

# scene, type and strength of each pair; larger errors are rated worse, but not always
ENTRIES = [(scene, kind, level) for scene in (1, 2, 3) for kind in (1, 2) for level in (1, 2, 3)]
BADNESS = np.array([level + 0.9 * np.sin(3.0 * index) for index, (*_, level) in enumerate(ENTRIES)]).round(3)


def write_pairs(folder, distorted, reference):
    """Returns the RMSE of each pair."""
    scores = []
    for index, (scene, kind, level) in enumerate(ENTRIES):
        target = write_image(folder / reference(scene), random_pair(3, 12, 12, seed=scene)[1])
        noise = random_pair(3, 12, 12, seed=100 + index)[1] - 0.5
        prediction = write_image(folder / distorted(index, scene, kind, level), target + 0.05 * level * noise)
        scores.append((prediction - target).square().mean().sqrt().item())
    return np.array(scores)


def write_csv(folder, column="dmos"):
    scores = write_pairs(folder, lambda index, *_: f"d/{index}.png", lambda scene: f"é{scene}.png")
    ratings = BADNESS if column == "dmos" else 9 - BADNESS
    lines = [
        f"d/{i},é{scene},{ratings[i]:.3f},t{kind}".replace(",", ".png,", 2)
        for i, (scene, kind, _) in enumerate(ENTRIES)
    ]
    (folder / "ratings.csv").write_text(
        "\n".join([f"distorted,reference,{column},distortion", *lines]), "utf-8"
    )
    return scores


def write_tid(folder):
    lines = [
        f"{9 - rating:.3f} i{s:02}_{k:02}_{n}.bmp\r\n"
        for rating, (s, k, n) in zip(BADNESS, ENTRIES, strict=True)
    ]
    (folder / "mos_with_names.txt").write_text("".join(lines), newline="")
    return write_pairs(
        folder,
        lambda _, s, k, n: f"distorted_images/I{s:02}_{k:02}_{n}.BMP",
        "reference_images/I{:02}.BMP".format,
    )


def write_kadid(folder):
    lines = [
        f"I{s:02}_{k:02}_{n:02}.png,I{s:02}.png,{9 - r:.3f},0.5"
        for r, (s, k, n) in zip(BADNESS, ENTRIES, strict=True)
    ]
    (folder / "dmos.csv").write_text("\n".join(["dist_img,ref_img,dmos,var", *lines]))
    return write_pairs(
        folder, lambda _, s, k, n: f"images/I{s:02}_{k:02}_{n:02}.png", "images/I{:02}.png".format
    )


def write_live(folder):
    """All 982 rows, of which ours are the last of jp2k and the first of wn."""
    rows = [218 + i if i < 9 else 460 + i - 9 for i in range(len(ENTRIES))]
    dmos, originals, names = np.zeros((1, 982)), np.ones((1, 982)), np.full((1, 982), "x.bmp", object)
    dmos[0, rows], originals[0, rows], names[0, rows] = BADNESS, 0, [f"s{scene}.bmp" for scene, *_ in ENTRIES]
    scipy.io.savemat(folder / "dmos.mat", {"dmos": dmos, "orgs": originals})
    scipy.io.savemat(folder / "refnames_all.mat", {"refnames_all": names})
    return write_pairs(
        folder,
        lambda i, *_: f"jp2k/img{219 + i}.bmp" if i < 9 else f"wn/img{i - 8}.bmp",
        "refimgs/s{}.bmp".format,
    )


@pytest.mark.parametrize(
    "write", [write_csv, lambda folder: write_csv(folder, "mos"), write_tid, write_kadid, write_live]
)
def test_every_layout_gives_scipys_figures(write, tmp_path):
    scores = write(tmp_path)
    report = tp.correlate(tmp_path, "rmse", resamples=20)["rmse"]
    for name, measure in {
        "pearson": stats.pearsonr,
        "spearman": stats.spearmanr,
        "kendall": stats.kendalltau,
    }.items():
        assert report[name] == pytest.approx(measure(scores, BADNESS).statistic, abs=1e-5)
    assert (report["pairs"], report["scenes"], len(report["by_distortion"])) == (18, 3, 2)


def test_the_command_writes_a_report_and_a_plot(cli, tmp_path):
    scores = write_csv(tmp_path)
    result = cli(
        "correlate", "ratings.csv", "-mrmse", "-mnlpd", "-o", "r.json", "--plot", "p.png", "--resamples=50"
    )
    report = json.loads(Path("r.json").read_text())["rmse"]
    assert result.exit_code == 0 and not result.stdout and tp.read_image("p.png").std() > 0
    first_type = np.array([kind == 1 for _, kind, _ in ENTRIES])
    expected = stats.spearmanr(scores[first_type], BADNESS[first_type]).statistic
    assert report["by_distortion"]["t1"]["spearman"] == pytest.approx(expected)
    low, high = report["intervals"]["pearson"]
    assert low < report["pearson"] < high


def test_a_metric_that_runs_the_wrong_way_is_negative(tmp_path):
    write_csv(tmp_path)
    report = tp.correlate(
        tmp_path, {"psnr": lambda y, x: -(y - x).square().mean((1, 2, 3)).log()}, resamples=0
    )
    assert all(report["psnr"][name] < -0.5 for name in ("pearson", "pearson_fitted", "spearman", "kendall"))


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_the_logistic_fit_equals_scipys_at_any_scale(scale):
    def curve(s, b1, b2, b3, b4):
        return b2 + (b1 - b2) / (1 + np.exp(-(s - b3) / abs(b4)))

    scores = np.linspace(0, 1, 60)
    ratings = curve(scores, 80, 10, 0.4, 0.1) + np.random.default_rng(0).normal(0, 3, 60)
    expected = curve(scores, *optimize.curve_fit(curve, scores, ratings, [80, 10, 0.4, 0.1])[0])
    figures = agreement.statistics(scale * scores, ratings, agreement.fit_logistic(scale * scores, ratings))
    assert figures["rmse_fitted"] == pytest.approx(np.sqrt(np.mean((expected - ratings) ** 2)), rel=1e-6)
    assert figures["pearson_fitted"] == pytest.approx(stats.pearsonr(expected, ratings).statistic, rel=1e-6)


def test_intervals_draw_whole_scenes():
    scenes = np.repeat(["a", "b"], 50)
    found = agreement.intervals(
        lambda rows: dict.fromkeys(agreement.STATISTICS, (rows < 50).mean()), scenes, 200, 0
    )
    assert found["pearson"] == [0, 1]


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace(",", ";").replace(".", ",").replace(",png", ".png"), "cp1252"),
        (lambda text: text.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (lambda text: "My study, 2024\n\n" + text.upper().replace("\n", "\n,,,\n"), "utf-8-sig"),
        (lambda text: "sep=;\n" + text.replace(",", " ; ").replace("/", "\\"), "utf-16-le"),
    ],
)
def test_spreadsheets_give_the_same_database(change, encoding, tmp_path):
    write_csv(tmp_path)
    expected = read_ratings(path := tmp_path / "ratings.csv")
    path.write_bytes(change(path.read_text("utf-8")).encode(encoding))
    assert (
        read_ratings(path).pairs == expected.pairs and read_ratings(path).ratings.tolist() == BADNESS.tolist()
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda text: text.replace("dmos", "score"),
            "no header line with the columns distorted, reference, mos",
        ),
        (lambda text: text.replace("distortion", "mos"), "both a mos and a dmos"),
        (lambda text: text.replace("1.000", "n/a"), "line 2: dmos must be a plain number; got 'n/a'"),
        (lambda text: text.replace("1.000", ""), "line 2: dmos is empty"),
        (lambda text: text.replace("1.000", "1,000"), "line 2: it has more cells"),
        (lambda text: text.replace("1.000", '"1,000"'), "other rows have a decimal point"),
        (lambda text: text.replace("d/3.png", "gone.png"), "1 of its images are missing: gone.png"),
        (lambda text: text.replace("d/3.png", "ratings.csv"), "1 pairs cannot be scored"),
        (lambda text: "\n".join(text.splitlines()[:4]), "too few rows"),
        (lambda _: "distorted,reference,mos\n" + "d/1.png,d/2.png,3\n" * 6, "ratings are constant"),
        (
            lambda _: "distorted,reference,mos\n" + "d/1.png,d/1.png,3\nd/2.png,d/2.png,4\n" * 3,
            "are constant",
        ),
    ],
)
def test_bad_tables_get_a_message_with_the_cause(change, message, cli, tmp_path):
    write_csv(tmp_path)
    Path("ratings.csv").write_text(change(Path("ratings.csv").read_text("utf-8")), "utf-8")
    result = cli("correlate", "ratings.csv")
    assert result.exit_code == 2 and message in result.stderr


def test_a_failed_fit_or_a_constant_metric_costs_no_other_figure(tmp_path, caplog):
    write_csv(tmp_path)
    metrics = {
        "two": lambda y, x: ((y - x).std((1, 2, 3)) > 0.02).float(),
        "one": lambda y, x: torch.ones(len(y)),
    }
    report = tp.correlate(tmp_path, metrics, resamples=5, plot=tmp_path / "plot.svg")
    assert report["two"]["pearson_fitted"] is None and report["two"]["spearman"] > 0
    assert report["one"]["spearman"] is None
    assert "two: the logistic fit failed" in caplog.text and "one: its scores are constant" in caplog.text


def test_groups_are_correlated_apart_and_then_averaged(tmp_path, cli):
    scores, lines = write_csv(tmp_path), (tmp_path / "ratings.csv").read_text("utf-8").splitlines()
    scenes = np.array([scene for scene, *_ in ENTRIES])
    cells = [line.split(",") for line in lines[1:]]
    rows = [f"{d},{r},{float(v) - 100 * s},g{s}" for (d, r, v, _), s in zip(cells, scenes, strict=True)]
    (tmp_path / "ratings.csv").write_text("\n".join(["distorted,reference,dmos,Group", *rows]), "utf-8")
    result = cli("correlate", "ratings.csv", "-m", "rmse", "--resamples=50", "--plot=plot.png")
    report = json.loads(result.stdout)["rmse"]
    for name, peer in {
        "spearman": stats.spearmanr,
        "pearson": stats.pearsonr,
        "kendall": stats.kendalltau,
    }.items():
        each = [peer(scores[scenes == scene], BADNESS[scenes == scene]).statistic for scene in (1, 2, 3)]
        assert report[name] == pytest.approx(np.mean(each), abs=1e-5)
        assert report["by_group"]["g2"][name] == pytest.approx(each[1], abs=1e-5)
        low, high = report["intervals"][name]
        assert min(each) - 1e-5 <= low <= high <= max(each) + 1e-5
    assert "within 3 groups" in " ".join(result.stderr.split())


def test_a_higher_psnr_is_known_to_be_better(tmp_path):
    psnr = -20 * np.log10(write_csv(tmp_path, "mos"))
    report = tp.correlate(tmp_path / "ratings.csv", "psnr", resamples=0)["psnr"]
    assert (
        report["spearman"] == pytest.approx(stats.spearmanr(psnr, -BADNESS).statistic)
        and report["spearman"] > 0
    )
    errors = agreement.Logistic(**report["logistic"])(psnr) - (9 - BADNESS)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(report["rmse_fitted"], rel=1e-3)


def test_the_corrected_ratings_of_live_are_preferred_and_named(tmp_path):
    write_live(tmp_path)
    old = scipy.io.loadmat(tmp_path / "dmos.mat")
    scipy.io.savemat(tmp_path / "dmos_realigned.mat", {"dmos_new": 2 * old["dmos"], "orgs": old["orgs"]})
    assert read_ratings(tmp_path).ratings == pytest.approx(2 * BADNESS)
    assert tp.correlate(tmp_path, "rmse", resamples=0)["rmse"]["ratings"] == "dmos_realigned.mat"
    assert read_ratings(tmp_path / "dmos.mat").ratings == pytest.approx(BADNESS)


def test_group_labels_as_people_type_them(tmp_path, caplog):
    write_csv(tmp_path)
    header, *lines = (tmp_path / "ratings.csv").read_text("utf-8").splitlines()
    labels = ["Dog low", "dog\u00a0low", "dog  low", "dog lwo", *["cat"] * 14]
    rows = [f"{line},{label}" for line, label in zip(lines, labels, strict=True)]
    (tmp_path / "ratings.csv").write_text("\n".join([f"{header},group", *rows]), "utf-8")
    groups = tp.correlate(tmp_path, "rmse", resamples=5)["rmse"]["by_group"]
    assert {label: group["pairs"] for label, group in groups.items()} == {
        "cat": 14,
        "dog low": 3,
        "dog lwo": 1,
    }
    assert "line 5: the group 'dog lwo' has only this pair" in caplog.text
