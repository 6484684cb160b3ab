"""No command replaces what it did not write, and no failure costs a finished score."""

import pickle
import shutil
from pathlib import Path

import pytest
import torch

import torch_perceptual as tp
from tests.evaluation.test_score import read_csv
from tests.images import write_folders, write_image

RATINGS = "distorted,reference,mos\n" + "".join(f"out/{n}.png,clean/{n}.png,{n}\n" for n in range(5))


@pytest.fixture(autouse=True)
def folders(cli, tmp_path):
    write_folders(tmp_path, [f"{n}.png" for n in range(5)], lambda _: (20, 24))
    Path("rated.csv").write_text(RATINGS)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("score out clean -o", "a.csv"),
        ("score out clean -o", "a.json"),
        ("correlate rated.csv --resamples 0 -o", "a.json"),
        ("correlate rated.csv --resamples 0 --plot", "a.pdf"),
        ("correlate rated.csv --resamples 0 --plot", "a.jpg"),
        ("correlate rated.csv --resamples 0 --plot", "a.webp"),
        ("fit clean --levels 1 --no-trial -o", "a.json"),
        ("tune rated.csv -m weber --strength 1 --no-trial -o", "a.json"),
        *(
            ("compare out clean --target clean -m rmse -o", f"a.{kind}")
            for kind in ("json", "md", "tex", "csv")
        ),
        ("compare out clean --target clean -m rmse --plot", "a.svg"),
        ("compare out clean --target clean -m rmse --worst 1 --sheet", "a.png"),
    ],
)
def test_only_a_commands_own_kind_of_file_is_replaced(command, name, cli):
    assert [cli(*command.split(), name).exit_code for _ in range(2)] == [0, 0]
    for content in (
        RATINGS,
        "prediction,target,mos\na,b,1\n",
        '[{"prediction": "a", "target": "b", "mos": 1}]',
        '{"a": 1}',
    ):
        Path(name).write_text(content)
        result = cli(*command.split(), name)
        assert (
            result.exit_code == 2
            and "Choose another name" in result.stderr
            and Path(name).read_text() == content
        )


def test_our_files_do_not_replace_each_other(cli):
    tp.NLPD().save("weights.json")
    tp.score("out", "clean", output="scores.json")
    assert cli("score", "out", "clean", "-o", "weights.json").exit_code == 2
    assert cli("fit", "clean", "--levels=1", "-o", "scores.json").exit_code == 2


def test_maps_replace_only_maps(cli):
    shutil.copytree("out", "other")
    assert cli("score", "out", "clean", "--maps", "other").exit_code == 2
    assert Path("other/3.png").read_bytes() == Path("out/3.png").read_bytes()
    assert [
        cli("score", "out/0.png", "clean/0.png", "-m", "rmse", "--maps", "maps").exit_code for _ in range(2)
    ] == [0, 0]


@pytest.mark.parametrize("flags", [[], ["--resume"]])
def test_finished_scores_stay_until_there_is_a_new_row(flags, cli):
    cli("score", "out", "clean", "-o", "scores.csv")
    before = Path("scores.csv").read_text()
    for path in Path("out").iterdir():
        path.write_bytes(b"")
    assert cli("score", "out", "clean", "-o", "scores.csv", *flags).exit_code == 1
    assert Path("scores.csv").read_text() == before


def test_python_names_the_bad_files_and_carries_the_rows():
    Path("out/1.png").write_bytes(b"")
    Path("out/2.png").unlink()
    with pytest.raises(ValueError, match=r"2\.png: no prediction.*1\.png: the file is empty") as caught:
        tp.score("out", "clean")
    assert pickle.loads(pickle.dumps(caught.value)).rows == tp.score("out", "clean", skip_errors=True)
    assert len(caught.value.rows) == 3


def test_resuming_refuses_other_predictions_and_other_options():
    tp.score("out", "clean", {"m": "texture-nlpd:preset=sharp_v1,halo_weight=5"}, output="s.csv")
    shutil.copytree("out", "other")
    with pytest.raises(ValueError, match="pairs that this run does not"):
        tp.score(
            "other", "clean", {"m": "texture-nlpd:preset=sharp_v1,halo_weight=5"}, output="s.csv", resume=True
        )
    with pytest.raises(ValueError, match="the metric m"):
        tp.score(
            "out", "clean", {"m": "texture-nlpd:preset=sharp_v1,color_weight=5"}, output="s.csv", resume=True
        )


def test_swapped_masks_are_scored_again():
    for n in range(5):
        write_image(Path(f"masks/{n}.png"), torch.rand(3, 20, 24))
    tp.score("out", "clean", "rmse", mask="masks", output="s.csv")
    first, second = (Path(f"masks/{n}.png").read_bytes() for n in (0, 1))
    Path("masks/0.png").write_bytes(second)
    Path("masks/1.png").write_bytes(first)
    again = tp.score("out", "clean", "rmse", mask="masks", output="s.csv", resume=True)
    assert [row["rmse"] for row in again] == pytest.approx(
        [row["rmse"] for row in tp.score("out", "clean", "rmse", mask="masks")]
    )


def test_the_other_columns_of_a_table_are_kept_as_text(cli):
    lines = ["Scene,prediction,target,QP", "=1+1,out/0.png,clean/0.png,-3", "b,out/0.png,clean/0.png,22"]
    for count in (2, 3):
        Path("pairs.csv").write_text("\n".join(lines[:count]))
        assert cli("score", "pairs.csv", "-m", "rmse", "-o", "s.csv", "--resume").exit_code == 0
    assert [(row["Scene"], row["QP"]) for row in read_csv(Path("s.csv").read_text())] == [
        ("'=1+1", "-3"),
        ("b", "22"),
    ]
    assert tp.score("pairs.csv", metrics="rmse")[0]["Scene"] == "=1+1"
