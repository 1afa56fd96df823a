"""Opening an exposure's projections, flat-field and dark-field images, and checking them against each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdrcore.detector.exposure import OpenExposure, Timed
from hdrcore.errors import InputError
from hdrcore.io.angles import look_like_radians, read_angles
from hdrcore.io.images import ImageStack, Source, open_images
from hdrcore.io.scanfile import Angles, AngleSteps, ExposureTable
from hdrcore.io.series import (
    DICOM_SUFFIXES,
    RAW_SUFFIXES,
    SUFFIXES,
    Series,
    find_files,
    gaps_in,
    locate,
    order_series,
    split_dataset,
)
from hdrcore.pipeline.opening.scan import OpenScan
from hdrcore.vendors.header import Files, Header, Reference

_FILE_KEYS = ("flat", "flat_after", "dark", "dark_after", "weights")
_MOST_TIMES = 8  # Each flat or dark is held in memory, so where there are more, neighbours are averaged.


class _Absent(NamedTuple):
    """The images of a header that came without them."""

    shape: tuple[int, ...]


def add_exposure(scan: OpenScan, table: ExposureTable, name: str, header: Header | None, need_images: bool) -> None:
    """Open an exposure without loading its views, and add it to the scan."""
    geometry = scan.file.geometry
    stated_angles = table.angles or geometry.angles
    if stated_angles is None:
        raise InputError("[geometry]: angles is missing")
    named = {
        key: _files_named(scan, table, value) for key in _FILE_KEYS if isinstance(value := getattr(table, key), str)
    }
    files = header.images if header else _views(scan, table, name, stated_angles, named)
    images: Any = _open_views(scan, table, files, header) if files else _absent_views(scan, header, need_images)
    if scan.exposures and images.shape[1:] != scan.detector:
        raise InputError(
            f"{name} has images of {images.shape[1:]} pixels, but {scan.exposures[0].name} of {scan.detector}"
        )
    angles = _angles_of_views(scan, name, stated_angles, images.shape[0])

    references = _References(scan, table, named, images.shape)
    flats = references.levels("flat", header.flats if header else ())
    darks = references.levels("dark", header.darks if header else ())
    scan.exposures.append(OpenExposure.of(name, images, table, flats, darks, references.weights()))
    scan.angles.append(angles)


@dataclass(frozen=True)
class _References:
    """Opens the flats, darks and weights that go with views of the shape `[view, row, column]`.

    `named` holds the files that the scan file names, by key.
    """

    scan: OpenScan
    table: ExposureTable
    named: dict[str, list[Any]]
    shape: tuple[int, ...]

    def levels(self, kind: str, in_header: Sequence[Reference]) -> Timed | None:
        """Return the mean "flat" or "dark" at each time. The scan file's take the place of the header's."""
        by_time: dict[float, Any] = {}
        for time, key in enumerate((kind, f"{kind}_after")):
            if key in self.named:
                by_time[time] = self._mean(kind, self.named[key])
            elif getattr(self.table, key) is not None:
                by_time[time] = getattr(self.table, key)
        if not by_time and self.table.values == "counts":
            by_time = {time: self._mean(kind, files) for time, files in _grouped_in_time(in_header)}
        return Timed(tuple(by_time), tuple(by_time.values())) if by_time else None

    def weights(self) -> ImageStack | None:
        """Return the weight of each pixel of each view, if the scan file gives them."""
        files = self.named.get("weights")
        if not files:
            return None
        if isinstance(files[0], Path):
            files = order_series(files).files
        stack = self._open(files, views=True)
        if stack.shape != self.shape:
            raise _other_shape(stack, "weights", stack.shape, self.shape)
        return stack

    def _mean(self, kind: str, files: Files) -> np.ndarray:
        stack = self._open(files, views=False)
        _, rows, columns = self.shape
        if rows == 1 and stack.shape[2] == columns:  # For a line detector, the rows of an image are repeats.
            return stack.mean().mean(axis=0, keepdims=True)
        if stack.shape[1:] != self.shape[1:]:
            raise _other_shape(stack, kind, stack.shape[1:], self.shape[1:])
        return stack.mean()

    def _open(self, files: Files, views: bool) -> ImageStack:
        stack = _stack(self.scan, self.table, files, views)
        self.scan.inputs += dict.fromkeys(file.path for file in stack.files if file.path != self.scan.path)
        return stack


def _other_shape(stack: ImageStack, key: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> InputError:
    return InputError(f"{stack.files[0].path}: the {key} has the shape {shape}, but the views have {expected}")


def _stack(scan: OpenScan, table: ExposureTable, files: Files, views: bool) -> ImageStack:
    """Open images, turned and mirrored as the scan file says."""
    geometry = scan.file.geometry
    turns = geometry.rotate_images // 90
    return ImageStack(files, turns=turns, raw=table.raw, mirror=geometry.mirror_images, views=views)


def _open_views(scan: OpenScan, table: ExposureTable, files: Files, header: Header | None) -> ImageStack:
    images = _stack(scan, table, files, views=True)
    size = images.files[0].shape[1:]
    if header and header.detector not in (None, size):
        raise InputError(f"{images.files[0].path}: is {size} pixels, but the header says {header.detector}")
    scan.inputs += dict.fromkeys(file.path for file in images.files)
    return images


def _absent_views(scan: OpenScan, header: Header | None, need_images: bool) -> _Absent:
    """Return the shape that a header gives its missing images, where the caller can do without them."""
    assert header
    if need_images or not header.detector:
        raise InputError(f"{header.path}: its images, {header.expected}, are not there")
    rows, columns = header.detector
    if scan.file.geometry.rotate_images % 180:
        rows, columns = columns, rows
    scan.warnings.append(f"{header.path.name}: its images are not there")
    return _Absent((header.views, rows, columns))


def _files_named(scan: OpenScan, table: ExposureTable, name: str) -> list[Any]:
    """Return the files that a key names. If it names an HDF5 dataset too, return that dataset of each file."""
    pattern, dataset = split_dataset(name)
    files = find_files(pattern, scan.path.parent, RAW_SUFFIXES + SUFFIXES if table.raw else SUFFIXES)
    return [open_images(file, dataset=dataset) for file in order_series(files).files] if dataset else files


def _grouped_in_time(references: Sequence[Reference]) -> list[Reference]:
    """Join neighbouring flats or darks, so that they lie at no more than `_MOST_TIMES` times."""
    if not references:
        return []
    grouped = []
    for group in np.array_split(np.arange(len(references)), min(len(references), _MOST_TIMES)):
        time = float(np.mean([references[k].time for k in group]))
        grouped.append(Reference(time, [file for k in group for file in references[k].files]))
    return grouped


def _views(scan: OpenScan, table: ExposureTable, name: str, given: Angles, named: dict[str, list[Any]]) -> Files:
    """Return the files that are views, in order. A gap is an error unless a list of angles allows for it."""
    taken = {file for files in named.values() for file in files}
    candidates = [file for file in _files_named(scan, table, table.images) if file not in taken]
    if not candidates:
        raise InputError(f"{name}: every file of {table.images!r} is also its flat, dark or weights")
    if isinstance(candidates[0], Source):
        return candidates
    files, others, missing = _by_instance(candidates) or order_series(candidates)
    if others:
        scan.warnings.append(f"{name}: left out {len(others)} files of other names, such as {others[0].name}")
    if missing:
        gap = f"{name}: the series {files[0].name} ... {files[-1].name} lacks number {', '.join(map(str, missing))}"
        if isinstance(given, AngleSteps) or len(_angles(scan, given, 0)) != len(files):
            raise InputError(f"{gap}; restore it, or list the angles of the images that are there")
        scan.warnings.append(gap)
    return files


def _by_instance(files: list[Path]) -> Series | None:
    """Order DICOM files by their own numbers, if each has another. Their names often say nothing."""
    if len(files) < 2 or any(file.suffix.lower() not in DICOM_SUFFIXES for file in files):
        return None
    numbers = [getattr(open_images(file), "number", None) for file in files]
    if None in numbers or len(set(numbers)) < len(files):
        return None
    return Series([files[k] for k in np.argsort(np.array(numbers))], [], gaps_in(np.sort(np.array(numbers, float))))


def _angles_of_views(scan: OpenScan, name: str, given: Angles, views: int) -> np.ndarray:
    """Return one angle in degrees for each of an exposure's views."""
    angles = _angles(scan, given, views)
    if len(angles) != views:
        listed = "vectors" if scan.file.geometry.vectors else "angles"
        raise InputError(f"{name} has {views} images, but there are {len(angles)} {listed}")
    return angles


def _angles(scan: OpenScan, given: Angles, count: int) -> np.ndarray:
    """Return angles in degrees, from steps, a file or a list. Steps without a count of their own take `count`."""
    origin = "angles"
    if isinstance(given, AngleSteps):
        angles = given.start + given.step * np.arange(given.count or count)
    elif isinstance(given, str):
        path = locate(given, scan.path.parent)
        angles = read_angles(path)
        origin = str(path)
        scan.inputs.append(path)
    else:
        angles = np.array(given)
    unit = scan.file.geometry.angle_unit
    span = np.ptp(angles)
    if span == 0:
        raise InputError(f"{origin}: all views are at one angle")
    if unit is None and look_like_radians(angles):
        raise InputError(
            f"{origin}: they span only {span:.3g}, so they look like radians; "
            'set angle_unit = "radians" or "degrees" under [geometry]'
        )
    return np.degrees(angles) if unit == "radians" else angles
