"""A scan file whose exposures name vendors' headers: what those supply, and what the scan file overrides."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.angles import read_angles
from hdrcore.io.series import HDF5_SUFFIXES, locate
from hdrcore.vendors import exchange, is_header, read_header
from hdrcore.vendors.header import Header

_SIDED = {
    "geometry": ("axis_offset", "axis_tilt", "detector_slant"),
    "exposure": ("table_shift",),
    "mount": ("axis_at",),
}
"""The keys that change their sign when the images are mirrored."""


def supply_headers(data: dict[str, Any], path: Path) -> dict[int, Header]:
    """Fill a scan file's tables in from the headers that its exposures name, and return those by exposure."""
    headers: dict[int, Header] = {}
    exposures, stated = data.get("exposure"), data.get("geometry", {})
    if not (isinstance(exposures, list) and isinstance(stated, dict)):
        return headers
    for number, table in enumerate(exposures):
        name = table.get("images") if isinstance(table, dict) else None
        if isinstance(name, str) and _is_header(file := locate(name, path.parent), path):
            headers[number] = _as_asked(read_header(file), table.get("angles", stated.get("angles")), stated, path)
    if not headers:
        return headers
    first = next(iter(headers.values()))
    if first.keys_as_stored and first.geometry["mirror_images"] and "mirror_images" not in stated:
        first.notes += _mirror_keys(data)
    for number, header in headers.items():
        _check_alike(header, first, stated)
        table = exposures[number]
        given = stated.keys() | table.keys() | ({"pixel", "angles", "source_to_axis"} if "vectors" in stated else set())
        header.notes += [note for key, note in header.assumed.items() if key not in given]
        header.ambiguities = [
            doubt for doubt in header.ambiguities if doubt.key not in given and "calibration" not in stated
        ]
        exposures[number] = ({} if "angles" in given else {"angles": header.angles}) | header.exposure | table
    supplied = {} if "vectors" in stated else dict(first.geometry)
    if "source_to_axis" in stated:
        supplied.pop("beam", None)
    data["geometry"] = supplied | stated
    return headers


def _is_header(path: Path, scan: Path) -> bool:
    """Whether `images` names a header. An HDF5 file may hold nothing but images."""
    if path.suffix.lower() in HDF5_SUFFIXES and path != scan:
        return os.path.isfile(path) and exchange.recognises(path)  # noqa: PTH113 (which raises for a long name)
    return is_header(path)


def _as_asked(header: Header, angles: Any, stated: dict[str, Any], path: Path) -> Header:
    """Return a header in the hand that the scan file asks for: by `mirror_images`, or by the way its angles go."""
    mirrors = bool(header.geometry.get("mirror_images"))
    if isinstance(asked := stated.get("mirror_images"), bool):
        header.sense_known = False  # The hand is the user's, so views that disagree can only turn the other way.
        return header if asked == mirrors else header.mirrored()
    if header.keys_as_stored and _sense(angles, path) * _sense(header.angles, path) < 0:
        return header.mirrored()
    return header


def _sense(angles: Any, path: Path) -> float:
    """Return the sign of the steps of unchecked angles; 0 if they have none."""
    if isinstance(angles, str):
        angles = read_angles(locate(angles, path.parent))
    try:
        return float(np.sign(angles["step"] if isinstance(angles, dict) else np.sign(np.diff(angles)).sum()))
    except (KeyError, TypeError, ValueError):
        return 0.0


def _mirror_keys(data: dict[str, Any]) -> list[str]:
    """Bring the scan file's own offsets from the images as stored to the mirrored ones, and return a note if any."""
    changed = []
    for name, keys in _SIDED.items():
        tables = data[name] if isinstance(data.get(name), list) else [data.get(name)]
        for table in (one for one in tables if isinstance(one, dict)):
            for key in keys:
                if type(table.get(key)) in (int, float) and table[key]:
                    table[key] = -table[key]
                    changed.append(key)
    note = (
        f"the scan file's {', '.join(dict.fromkeys(changed))} is taken to hold for the images as stored, so the report "
        "has the other sign. To give it for the mirrored images, as the report does, state mirror_images = true"
    )
    return [note] if changed else []


def _check_alike(header: Header, first: Header, stated: dict[str, Any]) -> None:
    for key in ("source_to_axis", "source_to_detector", "pixel", "mirror_images", "rotate_images"):
        ours, theirs = header.geometry.get(key, 0), first.geometry.get(key, 0)
        if key not in stated and not np.allclose(ours, theirs, rtol=1e-3, atol=0):
            raise InputError(f"{header.path}: {key} is {ours}, but {theirs} in {first.path}; they cannot be fused")
