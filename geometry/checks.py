"""Checks on the numbers that describe a geometry."""

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import GeometryError


def numbers(name: str, value: ArrayLike, count: int | None = None) -> np.ndarray:
    """Return finite float64 numbers. With `count`, one number stands for that many."""
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise GeometryError(f"{name} must be given in numbers, not as {value!r}") from None
    if not np.isfinite(array).all():
        raise GeometryError(f"{name} must be finite")
    if count is None:
        return array
    if array.shape not in [(), (count,)]:
        raise GeometryError(f"{name} takes {count} number{'s' * (count > 1)}, not {value!r}")
    return np.broadcast_to(array, count)


def lengths(name: str, value: ArrayLike, count: int = 1) -> list[float]:
    """Return `count` positive numbers."""
    array = numbers(name, value, count)
    if (array <= 0).any():
        raise GeometryError(f"{name} must be positive, not {value!r}")
    return array.tolist()


def sizes(name: str, value: ArrayLike, count: int = 1) -> list[int]:
    """Return `count` positive whole numbers."""
    array = np.array(lengths(name, value, count))
    if (array != np.round(array)).any() or (count > 1 and np.ndim(value) == 0):
        raise GeometryError(f"{name} takes {count} whole number{'s' * (count > 1)}, not {value!r}")
    return [int(size) for size in array]
