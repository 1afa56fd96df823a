"""The two layouts of HDF5 files that beamlines share: DXchange, and NeXus's NXtomo."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.angles import look_like_radians
from hdrcore.io.images.hdf5 import Hdf5Images, dataset, listing, numbers, opened, text, walk
from hdrcore.io.images.source import Some, Source
from hdrcore.io.volumes.common import MM
from hdrcore.vendors.header import Header, Reference

_SPELT = {"": "m", "centi": "cm", "milli": "mm", "micro": "um", "nano": "nm"}
_PITCHES = (
    "detector/actual_pixel_size_x",
    "detection_system/objective/resolution",
    "objective/resolution",
    "detector/x_actual_pixel_size",
)
# The values of NXtomo's image_key.
_VIEW = 0
_FLAT = 1
_DARK = 2

_LEAST_MAGNIFICATION = 1.01  # Under it, the source is a synchrotron's, and its beam as good as parallel.


def recognises(path: Path) -> bool:
    """Whether an HDF5 file has either layout."""
    with opened(path) as file:
        return "exchange" in file or bool(_detectors(file))


def read(path: Path) -> Header:
    """Return the scan in a file."""
    with opened(path) as file:
        if "exchange" in file:
            return _dxchange(path, file)
        if detectors := _detectors(file):
            return _nxtomo(path, file, detectors)
        raise InputError(
            f"{path}: has neither DXchange's /exchange nor NXtomo's image_key, so it needs a scan file with "
            f'images = "{path.name}:/DATASET"; {listing(file)}'
        )


def _dxchange(path: Path, file: Any) -> Header:
    group = file["exchange"]
    images = Hdf5Images(path, "/exchange/data")
    views = images.shape[0]
    assumed = {}
    if "theta" in group:
        angles = _degrees(path, dataset(path, group, "theta"))
    else:
        angles = np.linspace(0, 180, views)
        assumed["angles"] = "has no /exchange/theta, so the views are taken as even steps from 0 to 180 degrees"
    flats, darks = (
        [Reference(0, [Hdf5Images(path, f"/exchange/{name}")])] if name in group else []
        for name in ("data_white", "data_dark")
    )
    geometry: dict[str, Any] = {"beam": "parallel"}
    if pitch := next(filter(None, (_length(file, f"measurement/instrument/{name}") for name in _PITCHES)), 0):
        geometry["pixel"] = pitch
    return Header(
        path, geometry, {}, angles.tolist(), images.shape[1:], views, [images], "", flats, darks, assumed=assumed
    )


def _detectors(file: Any) -> list[str]:
    """Return the groups that have images with their keys: those of an instrument first."""
    found = [name for name, node in walk(file) if hasattr(node, "keys") and "image_key" in node and "data" in node]
    return sorted(found, key=lambda name: "instrument" not in name)


def _nxtomo(path: Path, file: Any, detectors: list[str]) -> Header:
    stacks = _image_stacks(path, file, detectors)
    name = max(stacks, key=lambda name: np.prod(stacks[name].shape))
    frames = stacks[name]
    detector = file[name]
    entry = file[name.partition("/instrument")[0] or "/"] if "/instrument" in name else detector.parent
    keys = _image_keys(path, detector, frames.shape[0])
    views = np.flatnonzero(keys == _VIEW)
    angles = _degrees(path, _rotation(path, entry, (len(keys), len(views))))
    if len(angles) == len(keys):
        angles = angles[views]
    entries = {group.partition("/instrument")[0] for group in stacks if "/instrument" in group}
    unread = sorted(entries - {entry.name})
    return Header(
        path,
        _nxtomo_geometry(entry, detector),
        {},
        angles.tolist(),
        frames.shape[1:],
        len(views),
        [Some(frames, views)],
        flats=_references(frames, keys, _FLAT),
        darks=_references(frames, keys, _DARK),
        notes=[f"{name} is read, and not the images under {', '.join(unread)}"] if unread else [],
    )


def _image_stacks(path: Path, file: Any, detectors: list[str]) -> dict[str, Source]:
    """Return the images of each detector that has some."""
    stacks: dict[str, Source] = {}
    errors = []
    for name in detectors:  # Other instruments that ran along may have the same keys, and no images.
        try:
            if dataset(path, file, f"{name}/data").ndim == 3:
                stacks[name] = Hdf5Images(path, f"{name}/data")
        except InputError as error:
            errors.append(str(error).removeprefix(f"{path}: "))
    if not stacks:
        raise InputError(f"{path}: {'; '.join(errors[:3]) or 'has an image_key, but no images'}")
    return stacks


def _image_keys(path: Path, detector: Any, count: int) -> np.ndarray:
    """Return for each of `count` images whether it is a view, a flat or a dark."""
    name = "image_key_control" if "image_key_control" in detector else "image_key"
    keys = numbers(path, dataset(path, detector, name))
    views = np.sum(keys == _VIEW)
    if len(keys) != count or not views:
        raise InputError(f"{path}: has {count} images and {len(keys)} keys, {views} of them views")
    return keys


def _references(frames: Source, keys: np.ndarray, kind: int) -> list[Reference]:
    """Return the flats or the darks, grouped by how many views were taken before them."""
    views_so_far = np.cumsum(keys == _VIEW)
    chosen = np.flatnonzero(keys == kind)
    before = views_so_far[chosen]
    return [Reference(count / views_so_far[-1], [Some(frames, chosen[before == count])]) for count in np.unique(before)]


def _nxtomo_geometry(entry: Any, detector: Any) -> dict[str, Any]:
    geometry: dict[str, Any] = {"beam": "parallel"}
    source_to_axis = abs(_length(entry, "instrument/source/distance"))
    axis_to_detector = abs(_length(detector, "distance"))
    if source_to_axis and 1 + axis_to_detector / source_to_axis > _LEAST_MAGNIFICATION:
        geometry = {"source_to_axis": source_to_axis, "source_to_detector": source_to_axis + axis_to_detector}
    if across := _length(detector, "x_pixel_size"):
        down = _length(detector, "y_pixel_size") or across
        geometry["pixel"] = across if down == across else [down, across]
    return geometry


def _rotation(path: Path, entry: Any, counts: tuple[int, int]) -> Any:
    """Return the dataset of the angles. Where a beamline bends the standard, it goes by the name of its motor."""
    if "sample/rotation_angle" in entry:
        return dataset(path, entry, "sample/rotation_angle")
    for name, node in walk(entry):
        if re.search("theta|rot|angle", name, re.I) and getattr(node, "shape", None) in [(count,) for count in counts]:
            return node
    raise InputError(f"{path}: has no sample/rotation_angle, nor other angles for its {counts[0]} images")


def _degrees(path: Path, angles: Any) -> np.ndarray:
    values = numbers(path, angles)
    unit = text(angles.attrs.get("units"))
    radians = unit.startswith("rad") or (not unit and look_like_radians(values))
    return np.degrees(values) if radians else values


def _length(group: Any, name: str) -> float:
    """Return a length in mm; 0 if it is absent, or has no unit."""
    node = group.get(name)
    if getattr(node, "dtype", np.dtype("S")).kind not in "uif" or node.size != 1:
        return 0.0
    unit = text(node.attrs.get("units", node.attrs.get("unit")))
    if spelt := re.fullmatch(r"(\w*)met(?:er|re)s?", unit):
        unit = _SPELT.get(spelt[1], "")
    return float(np.nan_to_num(np.ravel(node[()])[0])) * MM.get(unit.removesuffix("s"), 0)
