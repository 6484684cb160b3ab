"""Two real processes on gloo. Run as a script, this file is one of them."""

import csv
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close

import torch_perceptual as tp
from tests.images import random_pair, write_folders
from tests.processes import torchrun
from torch_perceptual.torchmetrics import MeanScore

LEARNABLE = [
    lambda: tp.NLPD(color="ycbcr", learnable=True, levels=3),
    lambda: tp.NLPD(color="luma", normalize=False, learnable=True),
    lambda: tp.AdaptiveDistortion(learnable=True),
    lambda: tp.WeberDistance(learnable=True),
]


def two_steps(metric, prediction, target):
    optimizer = torch.optim.SGD(metric.parameters(), 0.1)
    for _ in range(2):
        optimizer.zero_grad()
        metric(prediction, target).backward()
        optimizer.step()
    return [weights.detach() for weights in metric.parameters()]


def sharded_step(metric, prediction, target):
    fully_shard(metric, mesh=init_device_mesh("cpu", (2,)))
    return [weights.full_tensor() for weights in two_steps(metric, prediction, target)]


def one_rank(folder):
    before = [tp.score(folder / "out", folder / "clean", distributed=True) for _ in range(4)]
    tp.score(folder / "out", folder / "clean", output=folder / "everyone.csv")
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    prediction, target = random_pair(8, 3, 12, 12)
    mean = MeanScore(tp.NLPD())
    for part in [[slice(0, 1), slice(1, 6)], [slice(6, 8)]][rank]:
        mean.update(prediction[part], target[part])
    wrapped = [torch.nn.parallel.DistributedDataParallel(make()) for make in LEARNABLE]
    results = {
        "mean": mean.compute(),
        "weights": [two_steps(metric, prediction[rank::2], target[rank::2]) for metric in wrapped],
        "one pair": tp.score(folder / "out/a.png", folder / "clean/a.png", distributed=True),
        "sharded": [sharded_step(make(), prediction[rank::2], target[rank::2]) for make in LEARNABLE],
        "alone": tp.score(folder / "out", folder / "clean") if rank == 0 else None,
        "before": before,
    }
    results["compared"] = tp.compare(
        [folder / "out", folder / "clean"], folder / "clean", "rmse", distributed=True
    )
    try:
        tp.score(folder / "nowhere", folder / "clean", distributed=True)
    except ValueError as error:
        results["error"] = str(error)
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_the_command_gives_the_table_of_a_single_process(tmp_path):
    write_folders(tmp_path, [f"{i:02}.png" for i in range(37)], lambda index: (16 + index % 3, 20))
    (tmp_path / "out/03.png").write_bytes(b"")
    result = torchrun(
        "-m", "torch_perceptual", "score", tmp_path / "out", tmp_path / "clean", "-o", tmp_path / "s.csv"
    )
    assert result.returncode != 0 and result.stderr.count("03.png: the file is empty") == 1
    rows = list(csv.reader((tmp_path / "s.csv").read_text().splitlines()))[1:]
    expected = tp.score(tmp_path / "out", tmp_path / "clean", skip_errors=True)
    assert len(rows) == 36
    assert [row[:2] for row in rows] == [[row["prediction"], row["target"]] for row in expected]
    assert [float(row[2]) for row in rows] == pytest.approx([row["nlpd"] for row in expected], rel=1e-5)


def test_validation_training_and_more_ranks_than_pairs(tmp_path):
    pair = write_folders(tmp_path, ["a.png"])["a.png"]
    result = torchrun(__file__, tmp_path)
    assert result.returncode == 0, result.stderr
    prediction, target = random_pair(8, 3, 12, 12)
    for rank in range(2):
        found = torch.load(tmp_path / f"{rank}.pt")
        assert_close(found["mean"], tp.NLPD()(prediction, target))
        assert_close(found["weights"], [two_steps(make(), prediction, target) for make in LEARNABLE])
        with tp.backend("reference"):  # as for any job this small
            assert [row["nlpd"] for row in found["one pair"]] == pytest.approx(
                [tp.NLPD(color="luma")(*pair).item()]
            )
        assert "no such file" in found["error"]
        assert found["compared"] == tp.compare(
            [tmp_path / "out", tmp_path / "clean"], tmp_path / "clean", "rmse"
        )
        assert_close(found["sharded"], found["weights"])
        assert found["before"] == [found["one pair"]] * 4
        assert found["alone"] == (None if rank else found["one pair"])
    assert len((tmp_path / "everyone.csv").read_text().splitlines()) == 2


if __name__ == "__main__":
    one_rank(Path(sys.argv[1]))
