"""Threads that still serve after the main thread has ended, when Python's own pool refuses work."""

from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


class Workers:
    def __init__(self, count: int) -> None:
        self._pool: Any = None
        with suppress(RuntimeError):  # even the import fails then
            from concurrent.futures import ThreadPoolExecutor

            self._pool = ThreadPoolExecutor(count)

    def submit(self, work: Callable[[], T]) -> Future[T]:
        with suppress(RuntimeError):
            if self._pool:
                return self._pool.submit(work)
        done = Future[T]()
        try:
            done.set_result(work())
        except Exception as error:
            done.set_exception(error)
        return done

    def shutdown(self, **options: bool) -> None:
        if self._pool:
            self._pool.shutdown(**options)
