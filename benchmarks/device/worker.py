"""Run rows in another process. A bad address spoils a CUDA context for good, and a kernel can hang."""

import multiprocessing
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import torch

from . import correctness, job, modes, speed
from .rows import Row, Setting, Skipped

Rows = Callable[[Setting], list[Row]]


def all_rows(setting: Setting) -> list[Row]:
    """The compiler comes last, since it is the most likely to use up the time."""
    parts = correctness.rows, modes.rows, job.rows, speed.rows, modes.compiled_rows
    return [row for part in parts for row in part(setting)]


class Worker:
    """Its process is replaced after a crash, a hang or a lasting error of the device."""

    def __init__(self, rows: Rows, setting: Setting) -> None:
        self._arguments = rows, setting
        self._process: Any = None

    def run(self, index: int, seconds: float) -> dict[str, Any]:
        if seconds <= 0:
            return {"outcome": "FAILED", "detail": "the time was used up before it started"}
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, *self._arguments))
            self._process.start()
            theirs.close()
        try:
            self._pipe.send(index)
            if self._pipe.poll(seconds):
                result, is_usable = self._pipe.recv()
            else:
                result, is_usable = {"outcome": "FAILED", "detail": f"it took over {seconds:.0f} s"}, False
        except (EOFError, OSError):
            result, is_usable = {"outcome": "FAILED", "detail": "its process crashed"}, False
        if not is_usable:
            self._stop()
        return result

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self._pipe.close()
            self._process.join(5)
            self._stop()

    def _stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._process = None


def _serve(pipe: Connection, rows: Rows, setting: Setting) -> None:
    if setting.is_gpu and setting.device.index is not None:
        torch.cuda.set_device(setting.device)
    listed = rows(setting)
    while True:
        try:
            index = pipe.recv()
        except EOFError:
            return
        pipe.send((_outcome(listed[index]), _is_usable(setting.device)))


def _outcome(row: Row) -> dict[str, Any]:
    try:
        result = row.run()
    except Skipped as reason:
        return {"outcome": "skipped", "detail": str(reason)}
    except Exception as error:
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:400]
        return {"outcome": "FAILED", "detail": detail, "traceback": traceback.format_exc()}
    return {"outcome": "ok", **(result if isinstance(result, dict) else {"detail": result})}


def _is_usable(device: torch.device) -> bool:
    try:
        return torch.ones(1, device=device).item() == 1
    except RuntimeError:
        return False
