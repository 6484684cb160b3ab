"""Markdown for the manual's tables."""

import statistics
from collections.abc import Sequence


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def spread(values: Sequence[float], style: str) -> str:
    """Return the mean, and the standard deviation if there are several."""
    deviation = f" ± {statistics.stdev(values):{style.lstrip('+')}}" if len(values) > 1 else ""
    return f"{statistics.fmean(values):{style}}{deviation}".replace("-", "−")
