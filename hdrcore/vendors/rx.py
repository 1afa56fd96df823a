"""RX Solutions' unireconstruction.xml, with the vectors of each view in geom.csv."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry
from hdrcore.geometry.detectors import shifted
from hdrcore.geometry.orbits import orbit_of
from hdrcore.io.images import open_images
from hdrcore.io.images.source import check_count, reading
from hdrcore.io.keys import Keys, read_xml
from hdrcore.io.text import read_text
from hdrcore.vendors.header import Header, beside, last_part, numbered

NAMES = ("unireconstruction.xml", "geom.csv", "geometry.csv")
_AXES = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])  # There, y is up and the source starts on +z.
_EXPECTED = "Proj/<name><number>.tif"
_LARGEST_COORDINATE = 1e9  # mm; anything larger is a fault in the file


def read(path: Path) -> Header:
    """Return the scan in a folder: by its table of vectors, or else as a circle."""
    settings = beside(path.parent, NAMES[0])
    table = beside(path.parent, *NAMES[1:])
    xml = read_xml(settings) if settings else Keys(path, [])
    folder = beside(path.parent, "Proj") or path.parent
    exposure = {"kv": xml.number("xray", "voltage", 0)}
    across = xml.number("correction", "offsetX", 0)
    up = xml.number("correction", "offsetY", 0)
    if table is None:
        return _as_circle(path, xml, folder, exposure, across, up)

    names, (source, centre, top, right) = _read_table(table)
    images = _images(folder, names)
    if images:
        rows, columns = open_images(images[0]).shape[1:]
    elif settings:
        rows, columns = (max(1, round(2 * np.linalg.norm((edge - centre)[0]) / _pitch(xml))) for edge in (top, right))
    else:
        raise InputError(f"{path}: its images, {_EXPECTED}, are not there")
    with reading(table, "a geometry"):
        geometry = Geometry(source, centre, (centre - top) * 2 / rows, (right - centre) * 2 / columns, (rows, columns))
        height = (source[:, 2].min() + source[:, 2].max()) / 2
        keys, angles, departures = orbit_of(shifted(geometry, across, -up).moved(shift=(0, 0, -height)))
    axis = {key: keys.pop(key) for key in ("axis_offset", "axis_tilt")}
    header = Header(path, keys, exposure, angles.tolist(), (rows, columns), len(names), images, _EXPECTED, **axis)
    return replace(header, departures=departures)


def _as_circle(path: Path, xml: Keys, folder: Path, exposure: dict[str, float], across: float, up: float) -> Header:
    """Return a scan that has no vectors as one turn. `across` and `up` are the detector's offsets in pixels."""
    views = xml.count("profile", "images")
    turns = xml.number("profile", "turns", 1)
    if turns != 1 or re.search("heli", xml.text("profile", "acquisition", ""), re.IGNORECASE):
        raise InputError(f"{path}: a helical or stacked scan needs its geom.csv, which is not there")
    geometry = {
        "source_to_axis": xml.positive("geometry", "sod"),
        "source_to_detector": xml.positive("geometry", "sdd"),
        "pixel": _pitch(xml),
        "row_offset": -up,
    }
    return Header(
        path,
        geometry,
        exposure,
        {"start": 0.0, "step": -360 / views, "count": views},
        None,
        views,
        numbered(folder, "img", "proj", r".*\D"),
        _EXPECTED,
        axis_offset=across,
        notes=["geom.csv is not there, so the scan is taken as one turn with the detector facing the source"],
    )


def _pitch(xml: Keys) -> float:
    return xml.positive("voxelSize", "X") * xml.positive("geometry", "sdd") / xml.positive("geometry", "sod")


def _read_table(path: Path) -> tuple[list[str], np.ndarray]:
    """Return the views' files, and `[(source, centre, top, right), view, xyz]` in hdrcore's axes."""
    lines = [(n, line) for n, line in enumerate(read_text(path).split("\n"), 1) if re.search(r"\.tif", line, re.I)]
    # Reference images, which are taken to follow the focal spot, lie in another folder.
    lines = [(n, line) for n, line in lines if re.search(r"proj[\\/]", line, re.I)] or lines
    if not lines:
        raise InputError(f"{path}: lists no images")
    check_count(path, len(lines))
    names, points = zip(*(_read_line(path, number, line) for number, line in lines), strict=True)
    return list(names), np.swapaxes(np.array(points) @ _AXES, 0, 1)


def _read_line(path: Path, number: int, line: str) -> tuple[str, np.ndarray]:
    """Return one view's file, and its `[(source, centre, top, right), xyz]` in the scanner's axes."""
    separator = next((mark for mark in ";\t" if mark in line), ",")
    name, *cells = (cell.strip(' "') for cell in line.rstrip(separator + ' "').rsplit(separator, 12))
    try:
        points = np.array([cell.replace(",", ".").replace("\u2212", "-") for cell in cells], float).reshape(4, 3)
    except ValueError:
        raise InputError(f"{path}, line {number}: is cut short, or not an image with twelve numbers") from None
    if not np.abs(points).max() < _LARGEST_COORDINATE:
        raise InputError(f"{path}, line {number}: holds what is not a usable number")
    return last_part(name), points


def _images(folder: Path, names: list[str]) -> list[Path]:
    """Return the files that the table lists, in any letter case: all of them, or none."""
    present = {file.name.lower(): file for file in (folder.iterdir() if folder.is_dir() else ())}
    missing = [name for name in names if name.lower() not in present]
    if len(missing) == len(names):
        return []
    if missing:
        raise InputError(f"{folder}: lacks {missing[0]}")
    listed = [name.lower() for name in names]
    unlisted = sum(".tif" in name for name in present.keys() - listed)
    if folder.name.lower() == "proj" and unlisted > 1 + len(names) // 100:
        raise InputError(f"{folder}: holds {unlisted} images that geom.csv does not list; is that cut short?")
    return [present[name] for name in listed]
