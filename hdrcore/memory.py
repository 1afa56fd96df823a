"""How much memory there is, and refusing what will not fit."""

import ctypes
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from hdrcore._cgroups import cgroup_values
from hdrcore.errors import InputError, TooLargeError

PROGRAM_BYTES = 260_000_000
"""What Python, the libraries, the kernels and the fits take, beside the arrays that are planned."""

_SAFE_SHARE = 0.7
_SLIGHT = 32 << 20  # Far less than the program itself takes, so the system need not be asked.
_M_ARENA_MAX = -8  # as in glibc's malloc.h
_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def budget(memory: str | float | None = None) -> int:
    """Return `memory` ("600MB", "4 GiB" or bytes) in bytes; by default, a safe share of what is allowed."""
    if memory is None:
        return int(_SAFE_SHARE * allowed())
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?(?:e\+?\d{1,2})?) *([kmgt]i?)?b?", str(memory).strip().lower())
    size = int(float(found[1]) * _UNITS[found[2] or ""]) if found else 0
    if size < 1e6:
        raise InputError(f"memory takes a size such as 600MB or 4GB, not {memory!r}")
    return size


def room_in(memory: int) -> int:
    """Return the bytes for arrays in a process's budget. A tiny budget cannot be held, and only keeps them small."""
    return max(memory - PROGRAM_BYTES, memory // 4)


def allowed(root: Path = Path("/")) -> int:
    """Return the least of the machine's memory and the limits of this process's cgroups and Slurm job."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory.high", "memory/memory.limit_in_bytes"):
        limits += [int(words[0]) for words in cgroup_values(name, root) if words[0].isdigit()]
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) << 20)
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ.get("SLURM_CPUS_ON_NODE", 1)) << 20)
    return min(limit for limit in limits if limit > 0)


def give_back() -> None:
    """Return freed memory to the system. glibc keeps that of many middling arrays, and no large one can use it."""
    _glibc("malloc_trim", 0)


def share_heap() -> None:
    """Make all later threads of the process use one heap. `give_back` cannot reach the top of glibc's other ones."""
    _glibc("mallopt", _M_ARENA_MAX, 1)


def _glibc(function: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # Other C libraries lack these.
            getattr(ctypes.CDLL(None), function)(*arguments)


def spelt(size: float) -> str:
    """Return a number of bytes for reading."""
    unit = next((name for name in "tgm" if size >= _UNITS[name]), "k")
    return f"{size / _UNITS[unit]:,.{1 if size < 100 * _UNITS[unit] else 0}f} {unit.upper()}B"


def require(size: float, what: str, way_out: str, limit: int | None = None) -> None:
    """Raise unless `size` bytes fit in `limit`, which is by default all that the process is allowed."""
    if limit is None:
        limit = allowed() if size > _SLIGHT else _SLIGHT
    if size > limit:
        raise TooLargeError(f"{what} needs about {spelt(size)} of memory, but {spelt(limit)} is the limit; {way_out}")
