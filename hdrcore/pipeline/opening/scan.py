"""A scan file with its images opened, and checked against each other."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry, cone_beam, helical_beam, parallel_beam, tilted_axis_beam
from hdrcore.geometry.detectors import slanted
from hdrcore.io.angles import read_angles, read_shifts
from hdrcore.io.images import ImageStack
from hdrcore.io.scanfile import Angles, AngleSteps, ExposureTable, ScanFile, check_scan, read_tables
from hdrcore.io.series import RAW_SUFFIXES, SUFFIXES, find_files, locate, order_series
from hdrcore.pipeline.opening.calibrated import supply_geometry
from hdrcore.preprocess.exposure import Exposure
from hdrcore.vendors import expand, headers_in, is_header
from hdrcore.vendors.header import Header


@dataclass
class Scan:
    """A scan, ready to be read. `exposures` and `angles` run beside `file.exposure`."""

    path: Path
    file: ScanFile
    exposures: list[Exposure] = field(default_factory=list)
    angles: list[np.ndarray] = field(default_factory=list)
    inputs: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    header: Header | None = None
    shifts: np.ndarray | None = None

    @property
    def detector(self) -> tuple[int, int]:
        """Rows and columns, after `rotate_images`."""
        return self.exposures[0].shape[1:]

    @property
    def is_multiscan(self) -> bool:
        """Whether the table stood anywhere but on the central ray."""
        return any(table.table_shift for table in self.file.exposure)

    def angles_of(self, exposure: Exposure) -> np.ndarray:
        """Return the stated angles of one of the exposures, whatever has been done to its images."""
        return self.angles[[own.name for own in self.exposures].index(exposure.name)]

    def geometry(self, angles: np.ndarray, **changes: float) -> Geometry:
        """Return the geometry at some angles, with `changes` to the scan file's keys. "auto" counts as 0."""
        keys = {key: 0.0 if value == "auto" else value for key, value in dict(self.file.geometry).items()} | changes
        shared: dict[str, Any] = {key: keys[key] for key in ("pixel", "axis_offset", "axis_tilt", "row_offset")}
        shared |= {"detector": self.detector, "angles": angles}
        near, far = keys["source_to_axis"], keys["source_to_detector"]
        if keys["beam"] == "parallel":
            geometry = parallel_beam(**shared)
        elif keys["helix_pitch"]:
            geometry = helical_beam(near, far, pitch=keys["helix_pitch"], **shared)
        elif keys["axis_lean"]:
            geometry = tilted_axis_beam(near, far, lean=keys["axis_lean"], **shared)
        else:
            geometry = cone_beam(near, far, **shared)
        return slanted(geometry, keys["detector_slant"] or 0.0, keys["detector_lean"] or 0.0)

    def portable_tables(self) -> dict[str, Any]:
        """Return the scan file's tables for a scan file in another folder: with its other files in full."""
        tables = self.file.tables()
        tables["geometry"].pop("calibration", None)  # Its values are in the table.
        for key in {"cad", "calibration"} & set(tables.get("part", ())):
            tables["part"][key] = str(locate(tables["part"][key], self.path.parent).resolve())
        if name := tables["geometry"].get("view_shifts"):
            tables["geometry"]["view_shifts"] = str(locate(name, self.path.parent).resolve())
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


def open_scan(path: str | PathLike[str], need_images: bool = True) -> Scan:
    """Read a scan file or a vendor's header, or the one in a folder, and open its images without loading them."""
    path = _scan_in(Path(path)) if os.path.isdir(path) else Path(path)  # noqa: PTH112 (which raises for a long name)
    data = {"exposure": [{"images": path.name}]} if is_header(path) else read_tables(path)
    stated = data.get("geometry")
    headers = expand(data, path)
    calibrated = supply_geometry(data, stated, path)
    scan = Scan(path, check_scan(data, path), inputs=[path, *(header.path for header in headers.values())])
    with naming(path):
        for number, table in enumerate(scan.file.exposure):
            name = f"exposure {number + 1} ({f'{table.kv:g} kV' if table.kv else table.images})"
            if header := headers.get(number):
                scan.warnings += [f"{header.path.name}: {note}" for note in header.notes]
                scan.header = scan.header or header
            _add_exposure(scan, table, name, header, need_images)
        if scan.file.geometry.view_shifts:
            _add_shifts(scan, locate(scan.file.geometry.view_shifts, path.parent))
        if calibrated:
            scan.file, warnings = calibrated.suit(scan.file, scan.detector)
            scan.warnings += warnings
            scan.inputs.append(calibrated.path)
        if scan.file.geometry.beam == "fan" and scan.detector[0] != 1:
            raise InputError(f'beam = "fan" needs images of one row, and these have {scan.detector[0]}')
    return scan


def _scan_in(folder: Path) -> Path:
    if (folder / "scan.toml").exists():
        return folder / "scan.toml"
    found = headers_in(folder)
    if len(found) != 1:
        cause = (
            f"several headers ({found[0].name}, {found[1].name}); name one"
            if found
            else "no scan.toml and no vendor's header; run hdrcore init on it"
        )
        raise InputError(f"{folder}: holds {cause}")
    return found[0]


class _Absent(NamedTuple):
    """The images of a header that came without them."""

    shape: tuple[int, ...]


def _add_exposure(scan: Scan, table: ExposureTable, name: str, header: Header | None, need_images: bool) -> None:
    folder, geometry = scan.path.parent, scan.file.geometry
    suffixes = RAW_SUFFIXES + SUFFIXES if table.raw else SUFFIXES
    opened = partial(ImageStack, turns=geometry.rotate_images // 90, raw=table.raw, mirror=geometry.mirror_images)
    extras = {
        key: find_files(v, folder, suffixes)
        for key in ("flat", "dark", "weights")
        if isinstance(v := getattr(table, key), str)
    }
    taken = {file for files in extras.values() for file in files}
    files = header.files() if header else [f for f in find_files(table.images, folder, suffixes) if f not in taken]
    given = table.angles or geometry.angles
    if given is None:
        raise InputError("[geometry]: angles is missing")
    images: Any
    if files:
        files = _views(scan, name, files, given, header)
        images = opened(files, views=True)
        if header and images.files[0].shape[1:] != header.detector:
            raise InputError(
                f"{files[0]}: is {images.files[0].shape[1:]} pixels, but the header says {header.detector}"
            )
    elif header and not need_images:
        images = _Absent((header.views, *header.detector))
        scan.warnings.append(f"{header.path.name}: its images are not there")
    elif header:
        raise InputError(f"{header.path}: its images, {header.prefix}<number>.tif, are not there")
    else:
        raise InputError(f"{name}: every file of {table.images!r} is also its flat, dark or weights")
    if scan.exposures and images.shape[1:] != scan.detector:
        raise InputError(
            f"{name} has images of {images.shape[1:]} pixels, but {scan.exposures[0].name} of {scan.detector}"
        )
    angles = _angles(scan, given, images.shape[0])
    if len(angles) != images.shape[0]:
        raise InputError(f"{name} has {images.shape[0]} images, but there are {len(angles)} angles")

    def level(key: str) -> Any:
        if key not in extras:
            return getattr(table, key)
        is_weights = key == "weights"
        stack = opened(order_series(extras[key]).files if is_weights else extras[key], views=is_weights)
        if images.shape[1] == 1 and stack.shape[2] == images.shape[2] and not is_weights:
            return stack.mean().mean(axis=0, keepdims=True)  # The rows of a line detector's flat are repeats.
        if stack.shape[not is_weights :] != images.shape[not is_weights :]:
            raise InputError(
                f"{extras[key][0]}: the {key} has the shape {stack.shape[not is_weights :]}, "
                f"but the views have {images.shape[not is_weights :]}"
            )
        return stack if is_weights else stack.mean()

    dark, limits = level("dark"), (table.saturation, table.max_line_integral)
    levels = level("flat"), 0.0 if dark is None else dark
    scan.exposures.append(
        Exposure(name, images, table.values == "counts", table.kv, *levels, *limits, level("weights"))
    )
    scan.angles.append(angles)
    scan.inputs += [*files, *sorted(taken)]


def _add_shifts(scan: Scan, file: Path) -> None:
    shifts, count = read_shifts(file), len(scan.angles[0])
    if len(shifts) != count and not (scan.header and len(shifts) == count + 1):
        raise InputError(f"{file}: has {len(shifts)} shifts, but there are {count} views")
    if np.abs(shifts).max() > max(scan.detector) / 2:
        raise InputError(f"{file}: has shifts of over half the detector; they must be in pixels")
    scan.shifts = shifts[:count]
    scan.inputs.append(file)


def _views(scan: Scan, name: str, files: list[Path], given: Angles, header: Header | None) -> list[Path]:
    """Return the files that are views, in order. A gap is an error unless a list of angles allows for it."""
    files, others, missing = order_series(files)
    if others:
        scan.warnings.append(f"{name}: left out {len(others)} files of other names, such as {others[0].name}")
    if missing:
        gap = f"{name}: the series {files[0].name} ... {files[-1].name} lacks number {', '.join(map(str, missing))}"
        if header or isinstance(given, AngleSteps) or len(_angles(scan, given, 0)) != len(files):
            raise InputError(f"{gap}; restore it, or list the angles of the images that are there")
        scan.warnings.append(gap)
    # After a full turn, scanners save the first view once more.
    return files[:-1] if header and len(files) == header.views + 1 else files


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
