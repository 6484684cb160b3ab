import torch_perceptual as tp
from tests.processes import ROOT, python


def test_the_first_run_stands_alone_and_writes_its_picture(tmp_path):
    (tmp_path / "run.py").write_bytes((ROOT / "examples/first_run.py").read_bytes())
    result = python("run.py", "--steps=20", cwd=tmp_path, PYTHONPATH=None)
    assert result.returncode == 0, result.stderr
    assert tp.read_image(tmp_path / "results/first_run.png").std() > 0.1


def test_fine_tuning_stands_alone_and_leaves_a_loss_for_training(tmp_path):
    (tmp_path / "run.py").write_bytes((ROOT / "examples/fine_tune.py").read_bytes())
    result = python("run.py", "--steps=5", cwd=tmp_path, PYTHONPATH=None)
    assert result.returncode == 0, result.stderr
    assert tp.load(tmp_path / "results/fine_tune/tuned.json").purpose == "training"
