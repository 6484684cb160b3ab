"""Let `torch.compile` probe a kernel while it traces. This is a separate file because it is slow to load."""

from typing import Any

import torch

from . import probing


@torch.compiler.assume_constant_result
def traced_fault(*arguments: Any) -> str:
    return probing.fault(*arguments)
