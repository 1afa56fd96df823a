"""A scan file with its images opened, and checked against each other."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry, cone_beam, helical_beam, parallel_beam, tilted_axis_beam
from hdrcore.io.angles import read_angles
from hdrcore.io.images import ImageStack
from hdrcore.io.scanfile import Angles, AngleSteps, ExposureTable, ScanFile, read_scan_file
from hdrcore.io.series import find_files, locate, order_series
from hdrcore.preprocess.exposure import Exposure


@dataclass
class Scan:
    """A scan, ready to be read. `exposures` and `angles` run beside `file.exposure`."""

    path: Path
    file: ScanFile
    exposures: list[Exposure] = field(default_factory=list)
    angles: list[np.ndarray] = field(default_factory=list)
    inputs: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def detector(self) -> tuple[int, int]:
        """Rows and columns, after `rotate_images`."""
        return self.exposures[0].shape[1:]

    def geometry(self, angles: np.ndarray, **changes: float) -> Geometry:
        """Return the geometry at some angles, with `changes` to the scan file's keys. "auto" counts as 0."""
        keys = {key: 0.0 if value == "auto" else value for key, value in dict(self.file.geometry).items()} | changes
        shared: dict[str, Any] = {key: keys[key] for key in ("pixel", "axis_offset", "axis_tilt", "row_offset")}
        if keys["beam"] == "parallel":
            return parallel_beam(detector=self.detector, angles=angles, **shared)
        near, far = keys["source_to_axis"], keys["source_to_detector"]
        shared |= {"detector": self.detector, "angles": angles}
        if keys["helix_pitch"]:
            return helical_beam(near, far, pitch=keys["helix_pitch"], **shared)
        if keys["axis_lean"]:
            return tilted_axis_beam(near, far, lean=keys["axis_lean"], **shared)
        return cone_beam(near, far, **shared)

    def portable_tables(self) -> dict[str, Any]:
        """Return the scan file's tables for a scan file in another folder: with the part's files in full."""
        tables = self.file.tables()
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
            if "angles" in table:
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
        if ": " in str(error) and Path(str(error).split(": ")[0].split(", line")[0]).is_file():
            raise
        raise type(error)(f"{path}: {error}") from None


def open_scan(path: str | PathLike[str]) -> Scan:
    """Read a scan file, or the scan.toml of a folder, and open its images without loading them."""
    path = Path(path)
    path = path / "scan.toml" if path.is_dir() else path
    scan = Scan(path, read_scan_file(path), inputs=[path])
    with naming(path):
        for number, table in enumerate(scan.file.exposure, 1):
            _add_exposure(scan, table, _name(scan.file, number))
        if scan.file.geometry.beam == "fan" and scan.detector[0] != 1:
            raise InputError(f'beam = "fan" needs images of one row, and these have {scan.detector[0]}')
    return scan


def _name(file: ScanFile, number: int) -> str:
    table = file.exposure[number - 1]
    return f"exposure {number} ({f'{table.kv:g} kV' if table.kv else table.images})"


def _add_exposure(scan: Scan, table: ExposureTable, name: str) -> None:
    folder, turns = scan.path.parent, scan.file.geometry.rotate_images // 90
    extras = {
        key: find_files(v, folder) for key in ("flat", "dark", "weights") if isinstance(v := getattr(table, key), str)
    }
    taken = {file for files in extras.values() for file in files}
    files = [file for file in find_files(table.images, folder) if file not in taken]
    if not files:
        raise InputError(f"{name}: every file of {table.images!r} is also its flat, dark or weights")
    series = order_series(files)
    images = ImageStack(series.files, turns, views=True)
    if series.others:
        scan.warnings.append(
            f"{name}: left out {len(series.others)} files of other names, such as {series.others[0].name}"
        )
    if scan.exposures and images.shape[1:] != scan.detector:
        raise InputError(
            f"{name} has images of {images.shape[1:]} pixels, but {scan.exposures[0].name} of {scan.detector}"
        )

    given = table.angles or scan.file.geometry.angles
    if given is None:
        raise InputError("[geometry]: angles is missing")
    angles = _angles(scan, given, len(images))
    numbers = ", ".join(map(str, series.missing))
    gap = f"the series {series.files[0].name} ... {series.files[-1].name} lacks number {numbers}"
    if series.missing and (isinstance(given, AngleSteps) or len(angles) != len(images)):
        raise InputError(f"{name}: {gap}; restore it, or list the angles of the images that are there")
    if series.missing:
        scan.warnings.append(f"{name}: {gap}")
    if len(angles) != len(images):
        raise InputError(f"{name} has {len(images)} images, but there are {len(angles)} angles")

    def level(key: str) -> Any:
        if key not in extras:
            return getattr(table, key)
        is_weights = key == "weights"
        stack = ImageStack(order_series(extras[key]).files if is_weights else extras[key], turns, views=is_weights)
        if images.shape[1] == 1 and stack.shape[2] == images.shape[2] and not is_weights:
            return stack.mean().mean(axis=0, keepdims=True)  # The rows of a line detector's flat are repeats.
        if stack.shape[not is_weights :] != images.shape[not is_weights :]:
            raise InputError(
                f"{extras[key][0]}: the {key} has the shape {stack.shape}, but the views have {images.shape}"
            )
        return stack if is_weights else stack.mean()

    dark = level("dark")
    limits = table.saturation, table.max_line_integral
    counts = table.values == "counts"
    scan.exposures.append(
        Exposure(
            name, images, counts, table.kv, level("flat"), 0.0 if dark is None else dark, *limits, level("weights")
        )
    )
    scan.angles.append(angles)
    scan.inputs += [*series.files, *taken]


def _angles(scan: Scan, given: Angles, count: int) -> np.ndarray:
    origin = "angles"
    if isinstance(given, AngleSteps):
        angles = given.start + given.step * np.arange(given.count or count)
    elif isinstance(given, str):
        path = locate(given, scan.path.parent)
        angles, origin = read_angles(path), str(path)
        scan.inputs.append(path)
    else:
        angles = np.array(given)
    unit, span = scan.file.geometry.angle_unit, np.ptp(angles)
    if span == 0:
        raise InputError(f"{origin}: all views are at one angle")
    if unit is None and span < 7 and len(angles) > 8:
        raise InputError(
            f"{origin}: they span only {span:.3g}, so they look like radians; "
            'set angle_unit = "radians" or "degrees" under [geometry]'
        )
    return np.degrees(angles) if unit == "radians" else angles
