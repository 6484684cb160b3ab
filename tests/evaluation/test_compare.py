import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import stats
from skimage import data

import torch_perceptual as tp
from tests.evaluation.test_score import read_csv
from tests.images import write_image
from torch_perceptual.evaluation import loading

NOISES = {"base": 0.05, "near": 0.049, "far": 0.02}


@pytest.fixture
def errors(cli):
    """Write three methods, and return each one's RMSE on each image."""
    found = {name: [] for name in NOISES}
    for n in range(12):
        clean = write_image(Path(f"clean/scene{n % 2}/{n}.png"), 0.3 + 0.4 * torch.rand(3, 12, 16))
        for name, noise in NOISES.items():
            result = write_image(
                Path(f"{name}/scene{n % 2}/{n}.png"), clean + noise * torch.randn_like(clean)
            )
            found[name].append((result - clean).square().mean().sqrt().item())
    return {name: np.array(values) for name, values in found.items()}


@pytest.fixture
def codecs(cli):
    for n in range(2):
        photograph = Image.fromarray(data.astronaut()[100 * n : 100 * n + 96, 150:278])
        for path in (
            "clean/{}.png",
            *(f"{kind}/q{q}/{{}}.{kind}" for kind in ("jpg", "webp") for q in (10, 30, 60, 90)),
        ):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            photograph.save(path.format(n), quality=int(path.split("/")[1][1:]) if "/q" in path else 0)


def test_means_intervals_and_tests_equal_scipys(errors, cli):
    result = cli("compare", *NOISES, "--target", "clean", "-m", "rmse")
    report = json.loads(result.stdout)
    ps = {name: stats.wilcoxon(errors[name], errors["base"]).pvalue for name in ("near", "far")}
    for name, corrected in (("near", ps["near"]), ("far", 2 * ps["far"])):
        figures = report["methods"][name]["rmse"]
        assert figures["interval"] == pytest.approx(
            stats.ttest_1samp(errors[name], 0).confidence_interval(), rel=1e-5
        )
        assert figures["difference"] == pytest.approx((errors[name] - errors["base"]).mean(), rel=1e-3)
        assert (figures["p"], figures["p_corrected"]) == pytest.approx((ps[name], corrected))
    assert result.exit_code == 0 and report["bd_rate"] == {} and "Wilcoxon" in result.stderr


def test_identical_methods_and_perfect_ones(errors):
    report = tp.compare(
        {"a": "base", "b": "base", "perfect": "clean"}, "clean", output="r.json", plot="p.png"
    )
    assert report["methods"]["b"]["nlpd"]["p"] == 1 and report["methods"]["perfect"]["psnr"]["mean"] == np.inf
    assert json.loads(Path("r.json").read_text(), parse_constant=pytest.fail) == report


def test_names_stay_text(errors):
    methods = {"=a|b": "base", "<b>50%_$x$\\": "near"}
    for kind in ("md", "tex", "csv"):
        tp.compare(methods, "clean", "rmse", output=f"t.{kind}", plot="p.png")
    assert r"| =a\|b |" in Path("t.md").read_text() and "<b>" not in Path("t.md").read_text()
    assert r"\textless{}b\textgreater{}50\%\_\$x\$\textbackslash{}" in Path("t.tex").read_text()
    assert read_csv(Path("t.csv").read_text())[0]["method"] == "'=a|b"


def test_each_target_is_decoded_once_and_a_resumed_run_decodes_only_what_failed(errors, monkeypatch):
    reads, read = Counter(), loading.read_as
    monkeypatch.setattr(loading, "read_as", lambda path, *rest: reads.update([path]) or read(path, *rest))
    content = Path("far/scene1/3.png").read_bytes()
    Path("far/scene1/3.png").write_bytes(content[:99])
    with pytest.raises(ValueError, match=r"far.scene1.3\.png"):
        tp.compare(list(NOISES), "clean", "rmse", output="r.json")
    assert set(reads.values()) == {1} and len(reads) == 48 and not Path("r.json").exists()
    Path("far/scene1/3.png").write_bytes(content)
    report = tp.compare(list(NOISES), "clean", "rmse", output="r.json", resume=True)
    assert reads.total() == 50 and report["methods"]["far"]["rmse"]["mean"] == pytest.approx(
        errors["far"].mean()
    )


def test_a_missing_file_is_named_before_the_work(errors, cli):
    Path("near/scene0/4.png").unlink()
    result = cli("compare", *NOISES, "--target", "clean")
    assert (
        result.exit_code == 2
        and "4.png: no prediction in near" in result.stderr
        and "Scoring" not in result.stderr
    )


def test_the_sheet_shows_where_the_methods_differ_most(errors, cli):
    write_image(Path("far/scene1/5.png"), torch.tensor([1.0, 0, 0]).view(3, 1, 1).expand(3, 12, 16))
    assert cli("compare", *NOISES, "--target", "clean", "--worst", 1).exit_code == 0
    assert (np.array(Image.open("worst.png").convert("RGB")) == [255, 0, 0]).all(-1).mean() > 0.1


def test_rates_come_from_the_files(codecs):
    report = tp.compare(["jpg", "webp"], "clean", ["psnr", "nlpd"], plot="curves.png", worst=1)
    sizes = [Path(f"webp/q10/{n}.webp").stat().st_size for n in range(2)]
    assert report["curves"]["webp"][0]["bpp"] == pytest.approx(8 * np.mean(sizes) / 96 / 128)
    assert -80 < report["bd_rate"]["webp"]["psnr"] < -20 and report["bd_rate"]["webp"]["nlpd"] < 0


@pytest.mark.parametrize("unit", ["bytes", "bits", "bpp"])
def test_a_codec_with_three_quarters_of_the_bits_saves_a_quarter(codecs, unit):
    factor = {"bytes": 1, "bits": 8, "bpp": 8 / 96 / 128}[unit]
    rows = [
        f"ours,{f.parent.name},{f.stem},{0.75 * factor * f.stat().st_size}" for f in Path("jpg").glob("*/*")
    ]
    Path("rates.csv").write_text("\n".join([f"method,setting,image,{unit}", *rows]))
    report = tp.compare({"jpg": "jpg", "ours": "jpg"}, "clean", ["psnr", "rmse"], rates="rates.csv")
    assert report["bd_rate"] == {"ours": pytest.approx({"psnr": -25, "rmse": -25})}
    Path("rates.csv").write_text("\n".join([f"method,setting,image,{unit}", *rows[1:]]))
    with pytest.raises(ValueError, match="has no rate for"):
        tp.compare({"jpg": "jpg", "ours": "jpg"}, "clean", "psnr", rates="rates.csv")


@pytest.mark.parametrize("rows", ["", "owrs,q10,0.5"])
def test_the_sizes_of_decoded_files_do_not_stand_in_for_missing_rates(rows, codecs):
    shutil.copytree("clean", "ours/q10")
    Path("rates.csv").write_text(f"method,setting,bpp\n{rows}")
    with pytest.raises(ValueError, match="has no rate for ours"):
        tp.compare(["jpg", "ours"], "clean", "psnr", rates="rates.csv")


def test_curves_that_do_not_overlap_or_rise_get_no_number(codecs, caplog):
    for folder in ("jpg/q60", "jpg/q90", "webp/q10", "webp/q30"):
        Path(folder).rename(Path(folder).with_name(f".{Path(folder).name}"))
    assert tp.compare(["jpg", "webp"], "clean", "psnr")["bd_rate"] == {"webp": {"psnr": None}}
    Path("rates.csv").write_text("method,setting,bpp\nwebp,q60,2\nwebp,q90,1")
    assert tp.compare(["jpg", "webp"], "clean", "psnr", rates="rates.csv")["bd_rate"] == {
        "webp": {"psnr": None}
    }
    assert "do not overlap" in caplog.text and "does not rise" in caplog.text
