"""Messages and progress bars. They go to standard error, and users' text in them stays text."""

import logging
import re
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.text import Text

T = TypeVar("T")

console = Console(stderr=True, highlight=False)


def printable(text: object) -> str:
    """Return the text with control characters and undecodable bytes spelled out."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], str(text))


def literal(text: object, style: str = "") -> Text:
    return Text(printable(text), style)


def track(items: Iterable[T], label: str, total: int | None, shown: bool) -> Iterator[T]:
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, disable=not shown, redirect_stdout=False) as progress:
        yield from progress.track(items, total=total, description=label)


class Reporter(logging.Handler):
    """Prints what the package logs, and counts the errors."""

    errors = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.errors += record.levelno >= logging.ERROR
        prefix = {logging.ERROR: ("error: ", "red"), logging.WARNING: ("warning: ", "yellow")}
        console.print(
            Text.assemble(prefix.get(record.levelno, ""), literal(record.getMessage())), soft_wrap=True
        )
