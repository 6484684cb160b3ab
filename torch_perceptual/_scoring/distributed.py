"""Share work between the processes of `torchrun`. A single process is the case of one rank."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")
R = TypeVar("R")

_ITEMS_A_ROUND = 16


def _is_active() -> bool:
    return dist.is_available() and dist.is_initialized()


def is_first() -> bool:
    return dist.get_rank() == 0 if _is_active() else os.environ.get("RANK", "0") == "0" or not _is_launched()


def _is_launched() -> bool:
    return all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))


@contextmanager
def joined() -> Iterator[None]:
    """Use the caller's process group, or make one. Only small objects travel, so gloo does for any device."""
    if _is_active() or not _is_launched():
        yield
        return
    dist.init_process_group("gloo")
    try:
        yield
    finally:
        dist.destroy_process_group()


def from_first(function: Callable[[], T]) -> T:
    """Run on the first rank alone. Every rank gets the result, or the error."""
    if not _is_active():
        return function()
    outcome: list[Any] = [None, None]
    if is_first():
        try:
            outcome[0] = function()
        except (ValueError, OSError) as error:
            outcome[1] = error
    dist.broadcast_object_list(outcome)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]


def shared_map(work: Callable[[Sequence[T]], Iterator[R]], items: Sequence[T]) -> Iterator[R]:
    """`work(items)` on every rank, of which each computes a share. `work` yields once an item."""
    if not _is_active():
        yield from work(items)
        return
    size = dist.get_world_size()
    mine = work(items[dist.get_rank() :: size])
    for start in range(0, len(items), size * _ITEMS_A_ROUND):
        shares: list[Any] = [None] * size
        dist.all_gather_object(shares, list(islice(mine, _ITEMS_A_ROUND)))
        for index in range(min(size * _ITEMS_A_ROUND, len(items) - start)):
            yield shares[index % size][index // size]
