"""Run the code that Triton compiles for an NVIDIA GPU on the CPU, and count its instructions.

All threads of all programs step together, as NumPy arrays `(programs, threads)`. Addresses are checked, and
approximate instructions err as much as PTX allows. It knows only those that our kernels compile to.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

_KINDS = {"s": "i", "u": "u", "b": "u", "f": "f"}
_SIMPLE: dict[str, Callable[..., np.ndarray]] = {
    **{"mov": np.asarray, "add": np.add, "sub": np.subtract, "neg": np.negative, "abs": np.abs},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"max": np.fmax, "min": np.fmin, "rem": np.fmod, "ex2": np.exp2, "sqrt": np.sqrt},
    "fma": lambda a, b, c: (a.astype(float) * b + c).astype(np.float32),
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
}
_TESTS = {"lt": np.less, "gt": np.greater, "le": np.less_equal, "ge": np.greater_equal}
_TESTS |= {"eq": np.equal, "ne": np.not_equal}

_MODIFIERS = {
    *_TESTS,
    *(f"{test}u" for test in _TESTS),
    *(f"{kind}{bits}" for kind in "suf" for bits in (16, 32, 64)),
}
_MODIFIERS |= {"rn", "rzi", "ftz", "approx", "full", "relu", "lo", "hi", "wide", "sync", "bfly"}

counts: Counter[str] = Counter()  # "instructions" and "loads", summed over threads


class Instruction(NamedTuple):
    guard: str | None
    name: list[str]
    operands: list[str]


def install(capability: int = 80) -> None:
    """From now on, the GPU kernels are compiled, and take CPU tensors."""
    import triton
    from triton.runtime.jit import JITFunction

    from torch_perceptual.kernels import choice

    def run(function: Any, *arguments: Any, grid: tuple[int], **options: Any) -> None:
        kernel = compile_only(function, *arguments, grid=grid, **options | {"warmup": True})
        with np.errstate(all="ignore"):
            execute(kernel.asm["ptx"], grid[0], arguments)

    triton.runtime.driver.set_active(Driver(("cuda", capability, 32)))
    compile_only, JITFunction.run = JITFunction.run, run
    choice._NATIVE["cpu"] = "triton"


@dataclass
class Driver:
    """Enough of one for Triton to compile for a GPU that is not there."""

    target: tuple[Any, ...]

    def get_current_target(self) -> Any:
        from triton.backends.compiler import GPUTarget

        return GPUTarget(*self.target)

    def get_current_device(self) -> Any:
        return self.target

    def get_current_stream(self, _: Any) -> int:
        return 0


@cache
def _parsed(ptx: str) -> tuple[list[Instruction], dict[str, int], int]:
    code, labels, body = [], {}, ptx[ptx.index(".visible .entry") :]
    for line in body[body.index("\n{") : body.index("$L__func_end0")].splitlines():
        line = line.partition("//")[0].strip()
        if line.endswith(":"):
            labels[line[:-1]] = len(code)
        elif line and line[0] not in ".{}":
            guard, name, operands = re.fullmatch(r"(?:@(\S+)\s+)?(\S+)\s*(.*);", line).groups()
            code.append(
                Instruction(guard, name.split("."), [part.strip(" {}\t") for part in operands.split(",")])
            )
    return code, labels, int(re.search(r"\.reqntid (\d+)", body)[1])


def execute(ptx: str, programs: int, arguments: tuple[Any, ...]) -> None:
    code, labels, threads = _parsed(ptx)
    ids = {
        "%ctaid.x": np.arange(programs, dtype="u4")[:, None],
        "%tid.x": np.arange(threads, dtype="u4")[None],
    }
    waiting = [(0, Programs(arguments, ids, np.full((programs, 2048), 0x7FC00000, "u4")))]
    while waiting:
        at, group = waiting.pop()
        while (step := code[at]).name[0] != "ret":
            at += 1
            counts["instructions"] += group.shape[0] * threads
            if step.name[0] != "bra":
                group.run(step)
                continue
            taken = group.active(step)
            assert (taken == taken[:, :1]).all(), "the threads of a program part ways"
            if taken.all():
                at = labels[step.operands[0]]
            elif taken.any():
                waiting.append((labels[step.operands[0]], group.part(taken[:, 0])))
                group = group.part(~taken[:, 0])


def _type(name: str) -> np.dtype:
    return np.dtype(bool if name == "pred" else f"{_KINDS[name[0]]}{int(name[1:]) // 8}")


def _flushed(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < np.finfo("f4").tiny, values * np.float32(0), values)


def _approximate(result: np.ndarray, inputs: list[np.ndarray]) -> np.ndarray:
    """Make a result wrong by up to one in the last place, always alike for the same inputs."""
    mixed = sum(
        x.view("u4").astype("u8") * np.uint64(k) for x, k in zip(inputs, (2654435761, 40503), strict=False)
    )
    error = ((mixed >> np.uint64(11)) % np.uint64(3)).astype("i4") - 1
    return np.where(
        np.isfinite(result) & (np.abs(result) > 1e-36), (result.view("i4") + error).view("f4"), result
    )


@dataclass
class Programs:
    """Those that have taken the same branches so far."""

    arguments: tuple[Any, ...]
    registers: dict[str, np.ndarray]
    shared: np.ndarray
    shape: tuple[int, int] = field(init=False)

    def __post_init__(self) -> None:
        self.shape = len(self.shared), self.registers["%tid.x"].size

    def part(self, chosen: np.ndarray) -> "Programs":
        registers = {
            name: values[chosen] if len(values) > 1 else values for name, values in self.registers.items()
        }
        return Programs(self.arguments, registers, self.shared[chosen])

    def read(self, operand: str, kind: str) -> np.ndarray:
        if operand[0] == "%":
            return self.registers[operand].view(_type(kind))
        number = 0 if operand == "global_smem" else int(operand.replace("0f", "0x", 1).rstrip("U"), 0)
        size = _type(kind).itemsize
        return np.array([[number % 2 ** (1 if kind == "pred" else 8 * size)]], f"u{size}").view(_type(kind))

    def active(self, step: Instruction) -> np.ndarray:
        guard = step.guard and self.registers[step.guard.lstrip("!")] ^ (step.guard[0] == "!")
        return np.broadcast_to(True if guard is None else guard, self.shape)

    def run(self, step: Instruction) -> None:
        (name, *suffixes), operands = step.name, step.operands
        if name == "ld" and suffixes[0] == "param":
            given = self.arguments[int(operands[1].strip("[]").rpartition("_")[2])]
            value = given.data_ptr() if isinstance(given, torch.Tensor) else given
            kind = "f4" if isinstance(given, float) else "i8" if operands[0].startswith("%rd") else "i4"
            self.registers[operands[0]] = np.array([[value]], kind)
        elif name in ("ldmatrix", "stmatrix"):
            self._access_matrices(step)
        elif name in ("ld", "st") and suffixes[-1] == "b64":
            self._access_as_words(step)
        elif name in ("ld", "st"):
            self._access(step)
        elif name == "mov" and len(operands) == 3 and operands[0].startswith("%rd"):
            low, high = (self.read(operand, "b32").astype("u8") for operand in operands[1:])
            self.registers[operands[0]] = low | high << np.uint64(32)
        elif name == "mov" and len(operands) == 3:
            both = self.read(operands[2], "b64")
            self.registers[operands[0]], self.registers[operands[1]] = (
                both.astype("u4"),
                (both >> np.uint64(32)).astype("u4"),
            )
        elif name != "bar":
            assert step.guard is None, step
            self.registers[operands[0]] = self._computed(name, suffixes, operands[1:])

    def _computed(self, name: str, suffixes: list[str], operands: list[str]) -> np.ndarray:
        assert set(suffixes[:-1]) <= _MODIFIERS, f"the simulator does not know {name}.{'.'.join(suffixes)}"
        kind = suffixes[-1]
        if name == "cvt":
            source = self.registers[operands[0]]
            source = source.view(f"u{source.itemsize}").astype(f"u{_type(kind).itemsize}").view(_type(kind))
            return (np.trunc(source) if "rzi" in suffixes else source).astype(_type(suffixes[-2]))
        first = self.read(operands[0], kind)
        if name in ("mul", "mad"):
            wide = f"{kind[0]}{2 * int(kind[1:])}" if suffixes[0] in ("wide", "hi") else kind
            product = first.astype(_type(wide)) * self.read(operands[1], kind)
            product = (product >> int(kind[1:])).astype(first.dtype) if suffixes[0] == "hi" else product
            return product + self.read(operands[2], wide) if name == "mad" else product
        if name in ("shl", "shr"):
            return (np.left_shift if name == "shl" else np.right_shift)(
                first, self.read(operands[1], "u32").astype(first.dtype)
            )
        if name == "bfe":
            return first << (32 - int(operands[1]) - int(operands[2])) >> (32 - int(operands[2]))
        if name == "selp":
            return np.where(self.read(operands[2], "pred"), first, self.read(operands[1], kind))
        if name == "shfl" and "bfly" in suffixes:
            return np.broadcast_to(first, self.shape)[:, np.arange(self.shape[1]) ^ int(operands[1])]
        inputs = [self.read(operand, kind) for operand in operands]
        if name == "setp":
            is_unordered = kind == "f32" and np.isnan(inputs[0]) | np.isnan(inputs[1])
            return np.where(is_unordered, suffixes[0].endswith("u"), _TESTS[suffixes[0][:2]](*inputs))
        result = (
            _flushed(_SIMPLE[name](*map(_flushed, inputs))) if "ftz" in suffixes else _SIMPLE[name](*inputs)
        )
        result = result.clip(min=0) if "relu" in suffixes else result
        return _approximate(result, inputs) if suffixes[0] in ("approx", "full") else result

    def _access_as_words(self, step: Instruction) -> None:
        """Triton 3.5 moves pairs of floats to and from shared memory in 64-bit registers."""
        loads = step.name[0] == "ld"
        place, wide = (
            (step.operands[-1], step.operands[:-1]) if loads else (step.operands[0], step.operands[1:])
        )
        words = {register: [f"%low{register}", f"%high{register}"] for register in wide}
        narrow = [word for pair in words.values() for word in pair]
        for register in [] if loads else wide:
            self.run(Instruction(None, ["mov", "b64"], [*words[register], register]))
        self._access(step._replace(operands=[*narrow, place] if loads else [place, *narrow]))
        for register in wide if loads else []:
            self.run(Instruction(None, ["mov", "b64"], [register, *words[register]]))

    def _access_matrices(self, step: Instruction) -> None:
        """Eight threads of a warp give the rows of each matrix, and four threads share the words of a row."""
        assert "trans" not in step.name, step
        loads = step.name[0] == "ldmatrix"
        place, registers = (
            (step.operands[-1], step.operands[:-1]) if loads else (step.operands[0], step.operands[1:])
        )
        base, _, shift = (part.strip() for part in place.strip("[]").partition("+"))
        rows, thread = (
            np.broadcast_to(self.read(base, "s32") + int(shift or 0), self.shape),
            np.arange(self.shape[1]),
        )
        for matrix, register in enumerate(registers):
            words = rows[:, thread // 32 * 32 + 8 * matrix + thread % 32 // 4] + 4 * (thread % 4)
            self.registers["%word"] = words.astype("i4")
            operands = [register, "[%word]"] if loads else ["[%word]", register]
            self._access(Instruction(step.guard, [step.name[0][:2], "shared", "b32"], operands))

    def _access(self, step: Instruction) -> None:
        loads, is_global, active = step.name[0] == "ld", step.name[1] == "global", self.active(step)
        place, registers = (
            (step.operands[-1], step.operands[:-1]) if loads else (step.operands[0], step.operands[1:])
        )
        base, _, shift = (part.strip() for part in place.strip("[]").partition("+"))
        start = self.read(base, "s64" if is_global else "s32") + int(shift or 0)
        counts["loads"] += (loads and is_global) * active.size
        for index, register in enumerate(registers):
            known = (
                self.read(register, "b32")
                if register in self.registers or not loads
                else np.uint32(0x7FC00000)
            )
            values, addresses = (
                np.broadcast_to(known, self.shape).copy(),
                np.broadcast_to(start + 4 * index, self.shape),
            )
            left = active
            for memory, first in self._memories() if is_global else [(self.shared.reshape(-1), 0)]:
                places = (addresses - first) // 4
                if is_global:
                    inside = left & (places >= 0) & (places < len(memory))
                else:
                    inside = left & (places < self.shared.shape[1])
                    places = places + np.arange(self.shape[0])[:, None] * self.shared.shape[1]
                if loads:
                    values[inside] = memory[places[inside]]
                else:
                    memory[places[inside]] = values[inside]
                if not (left := left & ~inside).any():
                    break
            assert not left.any(), f"an address lies outside every argument: {step}"
            if loads:
                self.registers[register] = values

    def _memories(self) -> list[tuple[np.ndarray, int]]:
        tensors = [argument for argument in self.arguments if isinstance(argument, torch.Tensor)]
        return [(tensor.detach().view(-1).numpy().view("u4"), tensor.data_ptr()) for tensor in tensors]
