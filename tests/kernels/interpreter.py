"""Watch Triton's interpreter."""

from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from unittest.mock import patch


@dataclass
class Launch:
    """The arguments, and for each load and each store its program and its addresses."""

    arguments: tuple
    reads: list = field(default_factory=list)
    writes: list = field(default_factory=list)


def hurry():
    """Half of its time goes into checks for overflow, whose results it then ignores."""
    from triton.runtime.interpreter import interpreter_builder as builder

    builder.options = replace(builder.options, sanitize_overflow=False)


@contextmanager
def watched():
    from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

    launches, run = [], GridExecutor.__call__
    load, store = InterpreterBuilder.create_masked_load, InterpreterBuilder.create_masked_store

    def watched_run(self, *arguments, **options):
        launches.append(Launch(arguments))
        return run(self, *arguments, **options)

    def watched_load(self, pointers, mask, *others):
        launches[-1].reads.append((self.grid_idx[0], pointers.data[mask.data.astype(bool)].ravel()))
        return load(self, pointers, mask, *others)

    def watched_store(self, pointers, values, mask, *others):
        launches[-1].writes.append((self.grid_idx[0], pointers.data[mask.data.astype(bool)].ravel()))
        return store(self, pointers, values, mask, *others)

    with (
        patch.object(GridExecutor, "__call__", watched_run),
        patch.multiple(
            InterpreterBuilder, create_masked_load=watched_load, create_masked_store=watched_store
        ),
    ):
        yield launches
