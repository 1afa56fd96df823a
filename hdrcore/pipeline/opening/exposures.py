"""Opening an exposure's images, flats and darks, and checking them against each other."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdrcore.detector.exposure import OpenExposure, Timed
from hdrcore.errors import InputError
from hdrcore.io.angles import read_angles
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

_NAMED = ("flat", "flat_after", "dark", "dark_after", "weights")
_MOST_TIMES = 8  # Each flat or dark is held in memory, so where there are more, neighbours are averaged.


class _Absent(NamedTuple):
    """The images of a header that came without them."""

    shape: tuple[int, ...]


def add_exposure(scan: OpenScan, table: ExposureTable, name: str, header: Header | None, need_images: bool) -> None:
    """Open an exposure without loading its views, and add it to the scan."""
    geometry = scan.file.geometry
    if (given := table.angles or geometry.angles) is None:
        raise InputError("[geometry]: angles is missing")
    opened = partial(ImageStack, turns=geometry.rotate_images // 90, raw=table.raw, mirror=geometry.mirror_images)
    extras = {key: _found(scan, table, value) for key in _NAMED if isinstance(value := getattr(table, key), str)}
    images: Any
    if files := header.images if header else _views(scan, table, name, given, extras):
        images = opened(files, views=True)
        if header and header.detector not in (None, size := images.files[0].shape[1:]):
            raise InputError(f"{images.files[0].path}: is {size} pixels, but the header says {header.detector}")
        scan.inputs += dict.fromkeys(file.path for file in images.files)
    else:
        assert header
        if need_images or not header.detector:
            raise InputError(f"{header.path}: its images, {header.expected}, are not there")
        images = _Absent((header.views, *header.detector[:: -1 if geometry.rotate_images % 180 else 1]))
        scan.warnings.append(f"{header.path.name}: its images are not there")
    if scan.exposures and images.shape[1:] != scan.detector:
        raise InputError(
            f"{name} has images of {images.shape[1:]} pixels, but {scan.exposures[0].name} of {scan.detector}"
        )
    angles = _angles(scan, given, images.shape[0])
    if len(angles) != images.shape[0]:
        listed = "vectors" if geometry.vectors else "angles"
        raise InputError(f"{name} has {images.shape[0]} images, but there are {len(angles)} {listed}")

    def stack_of(key: str, files: Files) -> ImageStack:
        stack, whole = opened(files, views=key == "weights"), key == "weights"
        scan.inputs += dict.fromkeys(file.path for file in stack.files if file.path != scan.path)
        line = images.shape[1] == 1 and stack.shape[2] == images.shape[2] and not whole
        if stack.shape[not whole :] != images.shape[not whole :] and not line:
            raise InputError(
                f"{stack.files[0].path}: the {key} has the shape {stack.shape[not whole :]}, "
                f"but the views have {images.shape[not whole :]}"
            )
        return stack

    def level(key: str, references: Sequence[Reference]) -> Timed | None:
        def mean(files: Files) -> np.ndarray:
            image = stack_of(key, files).mean()
            return image.mean(axis=0, keepdims=True) if images.shape[1] == 1 else image  # A line's rows are repeats.

        stated = {time: name for time, name in enumerate((key, f"{key}_after")) if getattr(table, name) is not None}
        own: dict[float, Any] = {
            time: mean(extras[name]) if name in extras else getattr(table, name) for time, name in stated.items()
        }
        if not own and table.values == "counts":
            own = {time: mean(files) for time, files in _fewer(references)}
        return Timed(tuple(own), tuple(own.values())) if own else None

    flats, darks = level("flat", header.flats if header else ()), level("dark", header.darks if header else ())
    weights = extras.get("weights")
    if weights and isinstance(weights[0], Path):
        weights = order_series(weights).files
    given_weights = stack_of("weights", weights) if weights else None
    scan.exposures.append(OpenExposure.of(name, images, table, flats, darks, given_weights))
    scan.angles.append(angles)


def _found(scan: OpenScan, table: ExposureTable, name: str) -> list[Any]:
    """Return the files that a key names; or with a dataset, its images in each of them."""
    pattern, dataset = split_dataset(name)
    files = find_files(pattern, scan.path.parent, RAW_SUFFIXES + SUFFIXES if table.raw else SUFFIXES)
    return [open_images(file, dataset=dataset) for file in order_series(files).files] if dataset else files


def _fewer(references: Sequence[Reference]) -> list[Reference]:
    groups = np.array_split(np.arange(len(references)), min(len(references), _MOST_TIMES)) if references else []
    return [
        Reference(float(np.mean([references[k].time for k in group])), [f for k in group for f in references[k].files])
        for group in groups
    ]


def _views(scan: OpenScan, table: ExposureTable, name: str, given: Angles, extras: dict[str, list[Any]]) -> Files:
    """Return the files that are views, in order. A gap is an error unless a list of angles allows for it."""
    taken = {file for files in extras.values() for file in files}
    if not (found := [file for file in _found(scan, table, table.images) if file not in taken]):
        raise InputError(f"{name}: every file of {table.images!r} is also its flat, dark or weights")
    if isinstance(found[0], Source):
        return found
    files, others, missing = _by_instance(found) or order_series(found)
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


def _angles(scan: OpenScan, given: Angles, count: int) -> np.ndarray:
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
