"""From a path to a scan: its scan file or header, with all that those name."""

import os
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry.orbits import departs
from hdrcore.io.angles import read_shifts
from hdrcore.io.scanfile import check_scan, read_tables
from hdrcore.io.series import locate
from hdrcore.pipeline.opening.calibrated import supply_geometry
from hdrcore.pipeline.opening.exposures import add_exposure
from hdrcore.pipeline.opening.headers import supply_headers
from hdrcore.pipeline.opening.scan import OpenScan, naming
from hdrcore.pipeline.opening.vectors import supply_vectors
from hdrcore.vendors import headers_in, is_header
from hdrcore.vendors.header import Header


def open_scan(path: str | PathLike[str], need_images: bool = True) -> OpenScan:
    """Read a scan file or a vendor's header, or the one in a folder, and open its images without loading them."""
    is_folder = os.path.isdir(path)  # noqa: PTH112 (which raises for a long name)
    path = scan_in(Path(path)) if is_folder else Path(path)
    data: dict[str, Any] = {"exposure": [{"images": path.name}]} if is_header(path) else read_tables(path)
    stated = data.get("geometry")
    headers = supply_headers(data, path)
    vectors = supply_vectors(data, stated, path)
    calibrated = supply_geometry(data, stated, path)
    scan = OpenScan(path, check_scan(data, path), inputs=[path, *(header.path for header in headers.values())])
    scan.opened_as_folder = is_folder
    if first := next(iter(headers.values()), None):
        scan.nominal_axis = {"axis_offset": first.axis_offset, "axis_tilt": first.axis_tilt}
    with naming(path):
        _add_exposures(scan, headers, need_images)
        stated = stated or {}
        _add_shifts(scan, stated)
        if calibrated:
            scan.file, warnings = calibrated.suit(scan.file, scan.detector)
            scan.warnings += warnings
            scan.inputs.append(calibrated.path)
        if vectors:
            keys, _, departures = vectors.orbit(scan.detector)
            fixed = {key: value for key, value in keys.items() if key not in stated}
            scan.file = check_scan(data | {"geometry": data["geometry"] | fixed}, path)
            scan.inputs.append(vectors.path)
            _add_departures(scan, departures, [])
        elif scan.header and scan.header.departures is not None:
            _add_departures(scan, scan.header.departures, list(headers.values())[1:])
        _check_fan_beam(scan)
    return scan


def scan_in(folder: Path) -> Path:
    """Return a folder's scan file, or its only header."""
    if (folder / "scan.toml").exists():
        return folder / "scan.toml"
    headers = headers_in(folder)
    if not headers:
        raise InputError(f"{folder}: holds no scan.toml and no vendor's header; run hdrcore init on it")
    if len(headers) > 1:
        raise InputError(f"{folder}: holds several headers ({headers[0].name}, {headers[1].name}); name one")
    return headers[0]


def _add_exposures(scan: OpenScan, headers: dict[int, Header], need_images: bool) -> None:
    for number, table in enumerate(scan.file.exposure):
        label = f"{table.kv:g} kV" if table.kv else table.images
        header = headers.get(number)
        if header:
            scan.warnings += [f"{header.path.name}: {note}" for note in header.notes]
            scan.header = scan.header or header
        add_exposure(scan, table, f"exposure {number + 1} ({label})", header, need_images)


def _check_fan_beam(scan: OpenScan) -> None:
    if scan.file.geometry.beam == "fan" and scan.detector[0] != 1:
        raise InputError(f'beam = "fan" needs images of one row, and these have {scan.detector[0]}')


def _add_shifts(scan: OpenScan, stated: dict) -> None:
    """Add each view's shift on the detector, in pixels, from the file that `view_shifts` names or from the header."""
    header = scan.header
    count = len(scan.angles[0])
    if name := scan.file.geometry.view_shifts:
        file = locate(name, scan.path.parent)
        shifts = read_shifts(file)
        if header and header.keys_as_stored and scan.file.geometry.mirror_images and "mirror_images" not in stated:
            shifts = shifts * (-1, 1)
        scan.inputs.append(file)
    elif header and header.shifts is not None and len(scan.exposures) == 1:  # In a stack, each has its own.
        file = header.path
        shifts = header.shifts
    else:
        return
    if len(shifts) != count and not (header and len(shifts) == count + 1):
        raise InputError(f"{file}: has {len(shifts)} shifts, but there are {count} views")
    if np.abs(shifts).max() > max(scan.detector) / 2:
        raise InputError(f"{file}: has shifts of over half the detector; they must be in pixels")
    scan.shifts = shifts[:count]


def _add_departures(scan: OpenScan, departures: np.ndarray, others: list[Header]) -> None:
    """Add how each view's vectors depart from the nearest plain orbit. The `others`, later exposures, must agree."""
    nearest = scan.geometry(scan.angles[0])
    for header in others:
        later = np.zeros(departures.shape) if header.departures is None else header.departures
        if later.shape != departures.shape or departs(later - departures, nearest):
            raise InputError(f"{header.path}: its views lie elsewhere than the first exposure's; they cannot be fused")
    if not departs(departures, nearest):
        return
    if scan.is_multiscan or scan.file.mount:
        raise InputError("with table_shift or [[mount]], vectors must describe a plain circle, and these do not")
    scan.departures = departures
