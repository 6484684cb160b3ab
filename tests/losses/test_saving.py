import json
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_perceptual as tp
from tests.images import formula_pair, random_pair
from tests.losses.test_contract import LEARNABLE, METRICS

FORMATS = Path(__file__).parents[1] / "saved"


def trained(name, dtype=torch.float32):
    metric = METRICS[name](reduction="sum", data_range=(-1, 1)).to(dtype)
    for weights in metric.parameters():
        weights.data.normal_(0, 0.1)
    return metric


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", [name for name in METRICS if "own" not in name])
def test_a_saved_metric_comes_back_exactly(name, dtype, tmp_path):
    metric, pair = trained(name, dtype), random_pair(2, 3, 9, 8, dtype=torch.float64)
    metric.save(tmp_path / "metric.json")
    loaded = tp.load(tmp_path / "metric.json")
    assert repr(loaded) == repr(metric) and torch.equal(loaded(*pair), metric(*pair))
    assert_close(loaded.state_dict(), metric.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("name", LEARNABLE)
def test_freezing_and_thawing_keep_the_weights(name, tmp_path):
    metric, pair = trained(name), random_pair(2, 3, 9, 8, dtype=torch.float64)
    metric.save(tmp_path / "trained.json")
    frozen = tp.load(tmp_path / "trained.json", learnable=False)
    frozen.save(tmp_path / "frozen.json")
    thawed = tp.load(tmp_path / "frozen.json", learnable=True)
    assert not frozen.state_dict() and list(thawed.parameters())
    for other in (frozen, thawed):
        assert_close(other(*pair), metric(*pair), rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("name", "size", "expected"),
    [
        ("nlpd", (33, 47), 0.14051718726677528),
        ("adaptive", (17, 9), 1.0382040457581632),
        ("weber", (33, 47), 0.11913398457819228),
    ],
)
def test_files_and_state_dicts_of_format_1_open(name, size, expected):
    """The files in `saved/` are never rewritten. Their weights give cases of `reference-values.json`."""
    path = FORMATS / f"format-1-{name}.json"
    metric = tp.load(path)
    metric.load_state_dict(
        {key: torch.tensor(value) for key, value in json.loads(path.read_text())["state"].items()}
    )
    assert metric(*formula_pair(*size)).item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "metric",
    [
        METRICS["weber-own"](),
        tp.AdaptiveDistortion(space=torch.sqrt),
        tp.AdaptiveDistortion(invariances=[tp.invariances.Transform(torch.add, 0.1, 24)]),
    ],
)
def test_a_users_function_cannot_be_saved_and_costs_no_file(metric, tmp_path):
    (tmp_path / "metric.json").write_text("earlier")
    with pytest.raises(ValueError, match="function of your own"):
        metric.save(tmp_path / "metric.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "newer.*Upgrade"),
        ({"version": "1"}, "damaged"),
        ({"format": "other"}, "not a saved metric"),
        ({"metric": "VIF"}, "'VIF', which is none of"),
        ({"options": None}, "options.*missing"),
        ({"options": {"p": 3}}, "p must be"),
        ({"options": {"sharpness": 3}}, "sharpness"),
        ({"state": {}}, "expected the weights"),
        ({"state": {"weight_offsets": [0, 0], "exponent_offsets": [0]}}, "weight_offsets must be.*shape"),
        ({"state": {"weight_offsets": float("nan"), "exponent_offsets": [0]}}, "must be finite"),
        ({"state": {"weight_offsets": "0", "exponent_offsets": [0]}}, "str"),
    ],
)
def test_a_damaged_file_gets_a_clear_error(change, message, tmp_path):
    path = tmp_path / "metric.json"
    tp.WeberDistance(learnable=True).save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=f"cannot load .*metric.json: .*{message}"):
        tp.load(path)


@pytest.mark.parametrize("content", [b"", b'{"format": "torch-perc', b"\x80\x04pickle", b"[]"])
def test_so_does_one_that_is_not_json(content, tmp_path):
    (tmp_path / "metric.json").write_bytes(content)
    with pytest.raises(ValueError, match=r"damaged or not JSON|not a saved metric"):
        tp.load(tmp_path / "metric.json")
