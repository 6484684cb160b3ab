"""Share work between the processes of `torchrun`. A single process is a team of one."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")
R = TypeVar("R")

_ITEMS_A_ROUND = 16
_meetings = itertools.count()


def place_in_job() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    is_launched = all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))
    return (int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])) if is_launched else (0, 1)


@dataclass
class Team:
    rank: int = 0
    size: int = 1

    def from_first(self, function: Callable[[], T]) -> T:
        """Run on the first rank alone. Every rank gets the result, or the error."""
        if self.size == 1:
            return function()
        outcome: list[Any] = [None, None]
        if self.rank == 0:
            try:
                outcome[0] = function()
            except (ValueError, OSError) as error:
                outcome[1] = error
        dist.broadcast_object_list(outcome)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]

    def shared_map(self, work: Callable[[Sequence[T]], Iterator[R]], items: Sequence[T]) -> Iterator[R]:
        """Yield, on every rank, all that `work` yields for the ranks' shares of the items."""
        mine = work(items[self.rank :: self.size])
        while self.size > 1:
            shares: list[Any] = [None] * self.size
            try:
                share: Any = list(itertools.islice(mine, _ITEMS_A_ROUND))
            except (ValueError, OSError) as error:  # the others would wait for this rank
                share = error
            dist.all_gather_object(shares, share)
            if errors := [each for each in shares if isinstance(each, Exception)]:
                raise errors[0]
            if not any(shares):
                return
            yield from itertools.chain(*shares)
        yield from mine


@contextmanager
def team(is_wanted: bool, device: torch.device) -> Iterator[Team]:
    """Use the caller's process group, or make one. Only small objects travel, so gloo does for any device."""
    rank, size = place_in_job() if is_wanted else (0, 1)
    is_ours = size > 1 and not dist.is_initialized()
    # NCCL sends objects through the current device, so each rank must be on its own.
    with (
        torch.accelerator.device_index(device.index)
        if device.index is not None and device.type != "cpu"
        else nullcontext()
    ):
        if is_ours:
            # Under a new prefix, since the store still holds the addresses of any group before.
            prefix = f"torch-perceptual/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/{next(_meetings)}"
            dist.init_process_group(
                "gloo", store=dist.PrefixStore(prefix, _store()), rank=rank, world_size=size
            )
        try:
            yield Team(rank, size)
        finally:
            if is_ours:
                dist.destroy_process_group()


@cache
def _store() -> Any:
    return next(dist.rendezvous("env://"))[0]
