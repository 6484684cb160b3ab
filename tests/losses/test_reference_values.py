import json
from functools import partial
from pathlib import Path

import pytest
import torch

import torch_perceptual as tp
from tests.images import STARTING_POINT, formula_mask, formula_pair
from torch_perceptual.ops.transfer import pq_to_light

REFERENCE = json.loads((Path(__file__).parents[1] / "reference-values.json").read_text())
METRICS = {
    "nlpd": partial(tp.NLPD, color="luma"),
    "nlpd_extensions": partial(tp.NLPD, color="luma"),
    "nlpd_general": partial(tp.NLPD, **STARTING_POINT),
    "display_nlpd": tp.DisplayNLPD,
    "scielab": tp.SCIELAB,
    "adaptive": tp.AdaptiveDistortion,
    "adaptive_extensions": tp.AdaptiveDistortion,
    "weber": tp.WeberDistance,
    "weber_ratio": tp.WeberRatio,
}
CASES = [(group, case) for group in REFERENCE if group != "images" for case in REFERENCE[group]["cases"]]


@pytest.mark.parametrize(
    ("dtype", "backend"),
    [(torch.float64, "reference"), (torch.float32, "reference"), (torch.float32, "auto")],
    indirect=["backend"],
)
@pytest.mark.parametrize(("group", "case"), CASES)
def test_reference_value(group, case, dtype, backend):
    options = dict(case)
    size = options.pop("height"), options.pop("width")
    prediction, target = (image.to(dtype) for image in formula_pair(*size, options.pop("dark", False)))
    if options.get("transfer") == "linear":
        prediction, target = 1000 * prediction**3, 1000 * target**3
    mask = formula_mask(*size) if options.pop("mask", False) else None
    expected, unnormalized = options.pop("value"), options.pop("unnormalized", None)
    if "invariances" in options:
        options["invariances"] = [getattr(tp.invariances, name)() for name in options["invariances"]]
    tolerance = 1e-9 if dtype == torch.float64 else 1e-3 if size == (1, 1) else 1e-4

    assert METRICS[group](**options)(prediction, target, mask).item() == pytest.approx(
        expected, rel=tolerance
    )
    if unnormalized:
        assert tp.NLPD(color="luma", normalize=False)(prediction, target).item() == pytest.approx(
            unnormalized, rel=tolerance
        )


def test_pq_keeps_the_digits_of_float32():
    signal = torch.linspace(0.05, 1, 1000)
    curved = signal.double() ** (1 / 78.84375)
    light = 10_000 * ((curved - 0.8359375) / (18.8515625 - 18.6875 * curved)) ** (1 / 0.1593017578125)
    torch.testing.assert_close(pq_to_light(signal).double(), light, rtol=5e-6, atol=0)
