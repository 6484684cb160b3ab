"""Keep Ctrl-C from landing while torch switches one of its global modes."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends. A second one gets through, in case the block hangs.

    `torch.func` and torch's other switches are written in Python. An interrupt in the middle of one leaves
    the mode half switched, which in a notebook breaks every later call until the kernel is restarted.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # other threads are never interrupted, and a program's own handler is left alone
        return
    # This is a list because on Python 3.10 a profiler can undo an assignment to a nonlocal variable.
    presses: list[int] = []

    def hold(number: int, _: object) -> None:
        if presses:
            raise KeyboardInterrupt
        presses.append(number)

    try:
        signal.signal(signal.SIGINT, hold)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if presses:
            raise KeyboardInterrupt
