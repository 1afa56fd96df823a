"""An open scan: what its scan file, its header or its caller states, with the images at hand."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.arrays import Sliced
from hdrcore.detector.exposure import OpenExposure
from hdrcore.errors import InputError
from hdrcore.geometry import Geometry
from hdrcore.geometry.orbits import beam_of, with_departures
from hdrcore.io.scanfile import ScanFile
from hdrcore.io.series import locate
from hdrcore.meshes.mesh import Mesh
from hdrcore.vendors.header import Header


@dataclass
class OpenScan:
    """A scan, ready to be read. `exposures` and `angles` run beside `file.exposure`.

    Attributes
    ----------
    path
        The scan file or header, by which errors name the scan. For arrays it is only a name.
    inputs, arrays
        The files that it is read from, and a caller's images.
    shifts
        Those of each view that a file states, `[view, (across, down)]` in pixels.
    departures
        What each view's vectors add to the keys of `[geometry]`, where that is anything.
    nominal_axis
        The `axis_offset` and `axis_tilt` that stand where those are "auto" and the views cannot tell them.
    model
        A caller's CAD model, in place of the file that `[part]` would name.
    """

    path: Path
    file: ScanFile
    exposures: list[OpenExposure] = field(default_factory=list)
    angles: list[np.ndarray] = field(default_factory=list)
    inputs: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    header: Header | None = None
    shifts: np.ndarray | None = None
    departures: np.ndarray | None = None
    nominal_axis: dict[str, float] = field(default_factory=lambda: {"axis_offset": 0.0, "axis_tilt": 0.0})
    arrays: list[Sliced] = field(default_factory=list)
    model: Mesh | None = None
    opened_as_folder: bool = False

    @property
    def name(self) -> str:
        """The part's name; or else that of the scan's folder, or of a header that may share its folder."""
        if self.file.part.name or self.arrays:
            return self.file.part.name or "scan"
        place = self.path.resolve()
        has_own_folder = self.opened_as_folder or place.name == "scan.toml" or place.suffix == ".txt"
        return place.parent.name if has_own_folder else place.name

    def open_keys(self) -> dict[str, float]:
        """Return the nominal values of the keys that are left on "auto"."""
        return {key: value for key, value in self.nominal_axis.items() if getattr(self.file.geometry, key) == "auto"}

    @property
    def detector(self) -> tuple[int, int]:
        """Rows and columns, after `rotate_images`."""
        return self.exposures[0].shape[1:]

    @property
    def is_multiscan(self) -> bool:
        """Whether the table stood anywhere but on the central ray."""
        return any(table.table_shift for table in self.file.exposure)

    def angles_of(self, exposure: OpenExposure) -> np.ndarray:
        """Return the stated angles of one of the exposures, whatever has been done to its images."""
        return self.angles[[own.name for own in self.exposures].index(exposure.name)]

    def geometry(self, angles: np.ndarray, **changes: float) -> Geometry:
        """Return the geometry at some angles, with `changes` to the scan file's keys. "auto" counts as 0."""
        keys = {key: 0.0 if value == "auto" else value for key, value in dict(self.file.geometry).items()} | changes
        nearest = beam_of(keys, self.detector, angles)
        return nearest if self.departures is None else with_departures(nearest, angles, self.departures)

    def portable_tables(self) -> dict[str, Any]:
        """Return the scan file's tables for a scan file in another folder: with its other files in full."""
        tables = self.file.tables()
        tables["geometry"].pop("calibration", None)  # Its values are in the table.
        for key in {"cad", "calibration"} & set(tables.get("part", ())):
            tables["part"][key] = str(locate(tables["part"][key], self.path.parent).resolve())
        return tables

    def describe(self) -> dict[str, Any]:
        """Return the scan as understood, in the scan file's own tables and keys."""
        tables = self.file.tables()
        tables["geometry"].pop("angle_unit", None)
        tables["geometry"] |= {"angles": describe_angles(self.angles[0]), "detector": list(self.detector)}
        for table, exposure, angles in zip(tables["exposure"], self.exposures, self.angles, strict=True):
            table["views"] = exposure.shape[0]
            table.pop("angles", None)
            if not np.array_equal(angles, self.angles[0]):
                table["angles"] = describe_angles(angles)
        return tables


def describe_angles(angles: np.ndarray) -> dict[str, float] | list[float]:
    """Return angles as a scan file would give them: as steps if they are even."""
    step = (angles[-1] - angles[0]) / max(len(angles) - 1, 1)
    if np.abs(angles - angles[0] - step * np.arange(len(angles))).max() < 1e-9:
        return {"start": float(angles[0]), "step": float(f"{step:.14g}"), "count": len(angles)}
    return angles.tolist()


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put a scan's path before the errors that name no file of its folder."""
    try:
        yield
    except InputError as error:
        if ": " in str(error) and os.path.isfile(str(error).split(": ")[0].split(", line")[0]):  # noqa: PTH113
            raise
        raise type(error)(f"{path}: {error}") from None
