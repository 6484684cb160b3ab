"""The NLPD paper's proposal: judge an image alone, by the dependence left among its normalized coefficients.

Each candidate is one measure at one level. The best on two thirds of the scenes, with its sign, is then
judged on the others, beside piq's BRISQUE. That needs weights which piq downloads.
"""

import argparse
from pathlib import Path

import numpy as np
import piq
import torch
from measure import markdown
from rated import Rated
from torch import Tensor

import torch_perceptual as tp

_LEVELS = 3


def candidates(image: Tensor) -> dict[str, float]:
    found = {}
    for level, normalized in enumerate(tp.NLPD().pyramid(image)[:_LEVELS], 1):
        bits = tp.mutual_information(normalized, size=5, bins=16)
        found[f"information, 5×5, level {level}"] = float(bits.nanmean())
        found[f"information, 3×3, level {level}"] = float(bits[1:4, 1:4].nanmean())
        for name, values in (("values", normalized), ("magnitudes", normalized.abs())):
            pairs = [torch.stack([v[..., 1:].flatten(), v[..., :-1].flatten()]) for v in (values, values.mT)]
            found[f"correlation of {name}, level {level}"] = float(
                sum(torch.corrcoef(p)[0, 1] for p in pairs)
            )
    for name in [name.removesuffix("1") for name in found if name.endswith("1")]:
        each = [found[f"{name}{level}"] for level in range(1, _LEVELS + 1)]
        found[f"{name}1 to {_LEVELS}"], found[f"{name}1 less 2"] = sum(each), each[0] - each[1]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ratings", type=Path, nargs="+", help="databases, as for torch-perceptual correlate")
    databases = list(map(Rated, parser.parse_args().ratings))
    tables = [[candidates(tp.read_image(pair.prediction)) for pair in d.database.pairs] for d in databases]

    def agreement(name: str, set_aside: bool) -> list[float]:
        columns = (np.array([row[name] for row in table]) for table in tables)
        return [d.spearman(c, d.is_set_aside == set_aside) for d, c in zip(databases, columns, strict=True)]

    best = max(tables[0][0], key=lambda name: abs(np.mean(agreement(name, False))))
    sign = np.sign(np.mean(agreement(best, False)))
    rows = {
        f"{best}, {scenes}": sign * np.array(agreement(best, scenes == "set aside"))
        for scenes in ("chosen on", "set aside")
    }
    try:
        scores = [d.scores(lambda y, _: piq.brisque(y), d.is_set_aside) for d in databases]
        rows["BRISQUE, set aside"] = np.array(
            [d.spearman(s, d.is_set_aside) for d, s in zip(databases, scores, strict=True)]
        )
    except OSError as error:
        print(f"BRISQUE is left out, since its weights could not be fetched: {error}")
    cells = [[name, *(f"{value:.3f}" for value in (*row, row.mean()))] for name, row in rows.items()]
    print(markdown(["", *(database.name for database in databases), "mean"], cells))


if __name__ == "__main__":
    main()
