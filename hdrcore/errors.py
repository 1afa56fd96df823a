"""The errors that hdrcore raises. Each message names what is wrong, and where."""

import difflib
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any


class HdrcoreError(Exception):
    """The base of every error that hdrcore raises on purpose."""


class InputError(HdrcoreError, ValueError):
    """A file or an argument is missing, damaged, or at odds with the rest."""


class GeometryError(InputError):
    """A geometry is impossible, or does not suit the method."""


class DataError(InputError):
    """The images were read, but do not hold what a stage needs, such as an overlap."""


class TooLargeError(HdrcoreError, MemoryError):
    """The work would not fit in memory. This is raised before anything is allocated."""


class OutputError(HdrcoreError):
    """A result cannot be written, or would replace an earlier one."""


class ClusterError(HdrcoreError):
    """A cluster cannot be reached, or cannot do the work."""


class VerdictError(HdrcoreError):
    """With `strict`, a volume that is not good. It has been written, and `result` holds it."""

    def __init__(self, result: Any) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        advice = [check["advice"] for check in self.result.report["checks"] if check["advice"]]
        return f"the volume is {self.result.report['verdict']}: {'. '.join(advice)}"


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a hint for an unknown word: the nearest known one, or all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"


def check_type(name: str, value: object, kind: type) -> None:
    """Raise an `InputError` unless an argument is of one of hdrcore's classes."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a hdrcore.{kind.__name__}, not a {type(value).__name__}")


def check_choice(what: str, word: str, known: Iterable[str]) -> None:
    """Raise an `InputError` with a hint unless `word` is among the `known`."""
    known = list(known)
    if word not in known:
        raise InputError(f"unknown {what} {word!r}; {suggest(str(word), known)}")


def check_number(name: str, value: Any) -> float:
    """Return an argument as a float, or raise an `InputError` unless it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)
