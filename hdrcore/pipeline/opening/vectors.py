"""A scan file that names a table of vectors: the keys that come nearest to it, and what each view adds."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry
from hdrcore.geometry.orbits import Orbit, orbit_of, stood_upright
from hdrcore.io.angles import read_vectors
from hdrcore.io.scanfile import BLANK, GeometryTable
from hdrcore.io.series import locate

_BESIDE = {"vectors", "beam", "refine", "view_shifts"}  # the keys that say what vectors do not


def table_of(geometry: Geometry) -> np.ndarray:
    """Return `[view, 12]` in ASTRA's order. For a parallel beam, the first three are the rays' direction."""
    first = -geometry.source if geometry.parallel else geometry.source
    return np.hstack([first, geometry.centre, geometry.column_step, geometry.row_step])


class Vectors:
    """A scan file's `vectors`, with the images stood upright."""

    def __init__(self, path: Path, parallel: bool) -> None:
        self.path = path
        first, centre, across, down = np.split(read_vectors(path), 4, axis=1)
        try:
            stored = Geometry(-first if parallel else first, centre, down, across, (1, 1), parallel)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        self._geometry, quarters, mirror = stood_upright(stored)
        self.turned = {"rotate_images": 90 * quarters, "mirror_images": mirror}

    def orbit(self, detector: tuple[int, int] = (1, 1)) -> Orbit:
        """Return the nearest circle or helix. The detector's size decides how much of a wobble counts."""
        try:
            return orbit_of(replace(self._geometry, detector=detector))
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None


def _conflicting_key(stated: dict[str, Any], exposures: Any) -> str | None:
    """Return the first key of a scan file that states what its vectors state already."""
    for key, value in stated.items():
        if key in GeometryTable.model_fields and value != "auto" and key not in _BESIDE:
            return key
    if isinstance(exposures, list) and any(isinstance(table, dict) and "angles" in table for table in exposures):
        return "angles"
    return None


def supply_vectors(data: dict[str, Any], stated: Any, path: Path) -> Vectors | None:
    """Fill `[geometry]` in from the table that it names."""
    name = stated.get("vectors") if isinstance(stated, dict) else None
    if not isinstance(name, str) or name in ("", BLANK):
        return None
    if key := _conflicting_key(stated, data.get("exposure")):
        raise InputError(f"{path}: [geometry] vectors describe the images as stored, and leave no room for {key}")
    vectors = Vectors(locate(name, path.parent), stated.get("beam") == "parallel")
    keys, angles, _ = vectors.orbit()
    data["geometry"] = keys | vectors.turned | {"angles": angles.tolist(), "angle_unit": "degrees"} | stated
    return vectors
