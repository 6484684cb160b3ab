"""Prove and time the losses on one device. It downloads nothing, and exits with 1 if a row failed."""

import argparse
import json
import platform
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import torch_perceptual as tp

from ..speed.measure import hardware
from ..tables import markdown
from . import speed
from .rows import Setting
from .worker import Worker, all_rows

SECONDS = 460  # for all rows, which leaves the whole command within eight minutes
SECONDS_A_ROW = 150


def report(heading: str, results: list[dict[str, Any]]) -> str:
    text, timed = [heading + "\n"], [row for row in results if "ms" in row]
    for section in dict.fromkeys(row["section"] for row in results):
        cells = [
            [row["name"], row["outcome"], row["detail"].replace("|", "/")]
            for row in results
            if row["section"] == section and "ms" not in row
        ]
        text += [markdown([section, "outcome", "detail"], cells)] if cells else []
    return "\n".join([*text, speed.METHOD + "\n", speed.table(timed)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--quick", action="store_true", help="rehearse with small images and few steps")
    parser.add_argument("--output", type=Path, default=Path("results/device"), help="a folder for the report")
    parser.add_argument("--only", default="", help="run the rows whose section or name holds this text")
    options, end = parser.parse_args(), time.monotonic() + SECONDS
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch sees no CUDA device; --device cpu --quick rehearses without one")
    options.output.mkdir(parents=True, exist_ok=True)
    setting, results = Setting(options.device, options.quick, options.output), []
    versions = [
        f"{name} {each.version}" for name in ("triton", "numba") for each in metadata.distributions(name=name)
    ]
    heading = ", ".join(
        [f"torch-perceptual {tp.__version__}", hardware(options.device), *versions, platform.python_version()]
    )
    print(heading, flush=True)
    with Worker(all_rows, setting) as worker:
        for index, row in enumerate(all_rows(setting)):
            if options.only not in f"{row.section}: {row.name}":
                continue
            start = time.monotonic()
            result = {"section": row.section, "name": row.name}
            result |= worker.run(index, min(SECONDS_A_ROW, end - start))
            result["seconds"] = round(time.monotonic() - start, 1)
            print("{outcome:7} {seconds:5.1f} s  {section}: {name}: {detail}".format(**result), flush=True)
            results.append(result)
            (options.output / "report.json").write_text(json.dumps({"machine": heading, "rows": results}))
            (options.output / "report.md").write_text(report(heading, results), "utf-8")
    failed = [row for row in results if row["outcome"] == "FAILED"]
    print(f"\n{speed.METHOD}\n\n{speed.table([row for row in results if 'ms' in row])}")
    print(f"{len(failed)} of {len(results)} rows failed. The report is in {options.output}.")
    for row in failed:
        print("{section}: {name}: {detail}".format(**row))
    sys.exit(bool(failed) or not results)


if __name__ == "__main__":
    main()
