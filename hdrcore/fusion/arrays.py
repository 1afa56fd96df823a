"""Fusion for callers who hold their images in arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.detector.exposure import OpenExposure
from hdrcore.errors import InputError
from hdrcore.frames import Frame, shaped
from hdrcore.fusion.joining import line_integrals
from hdrcore.fusion.stack import fit_stack
from hdrcore.threads import Progress, Workers

Level = np.ndarray | float | None


def fuse(
    exposures: Sequence[ArrayLike] | np.ndarray,
    *,
    kv: Sequence[float] | None = None,
    flat: Level | Sequence[Level] = None,
    dark: Level | Sequence[Level] = None,
    saturation: float | Sequence[float | None] | None = None,
    method: str = "curve",
    threads: int | None = None,
    progress: Progress | None = None,
) -> Frame:
    """Turn raw counts at one or more voltages or exposure times into one set of line integrals.

    Parameters
    ----------
    exposures : arrays, each `[view, row, column]`
        Raw counts, in any order.
    kv : numbers, optional
        The result is on the scale of the highest voltage; without `kv`, of the brightest exposure, unless a
        dimmer one is plainly absorbed less.
    flat, dark, saturation : optional
        In raw counts: one for all, or a list with one for each exposure. `flat` and `dark` may be images.
        What is None is found from the data; `dark` is then 0.
    method : {"curve", "gray", "log"}
        See docs/methods.md.

    Returns
    -------
    values, weights : float32 arrays, `[view, row, column]`
        Line integrals with air at 0, and their inverse variances. Where no exposure is valid the weight is
        0, or negative if the value is a lower bound.
    """
    stacks = [np.asarray(images) for images in exposures]
    if not stacks or stacks[0].ndim != 3 or not stacks[0].size:
        raise InputError("exposures must be a list of [view, row, column] arrays")
    shape = stacks[0].shape

    def per_exposure(name: str, value: Any) -> list[Any]:
        listed = isinstance(value, list | tuple) or np.ndim(value) in (1, 3)
        if listed and len(value) != len(stacks):
            raise InputError(f"{name} has {len(value)} entries for {len(stacks)} exposures")
        return [_level(name, item, shape[1:]) for item in (value if listed else [value] * len(stacks))]

    settings = zip(
        stacks,
        per_exposure("kv", kv),
        per_exposure("flat", flat),
        per_exposure("dark", dark),
        per_exposure("saturation", saturation),
        strict=True,
    )
    described = []
    for number, (images, voltage, flat_level, dark_level, limit) in enumerate(settings, 1):
        name = f"exposure {number}" + (f" ({voltage:g} kV)" if voltage else "")
        images = shaped(images, shape, name, "[view, row, column]", flat_axis=1)
        dark_level = 0.0 if dark_level is None else dark_level
        described.append(OpenExposure(name, images, kv=voltage, flat=flat_level, dark=dark_level, saturation=limit))
    workers = Workers.of(threads, progress)
    return line_integrals(fit_stack(described, method, workers)).load(workers, "Fusing")


def _level(name: str, value: Any, detector: tuple[int, ...]) -> Level:
    """Return a checked setting of one exposure: a number, None, or for a flat or a dark an image."""
    if value is None:
        return None
    if np.ndim(value) and name in ("flat", "dark"):
        return shaped(value, detector, name, "[row, column]", flat_axis=0).astype(np.float32)
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not np.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)
