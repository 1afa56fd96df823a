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

_SAME_GEOMETRY = 1e-3  # Exposures are fused only if their distances and pitches agree within this share.


def supply_headers(data: dict[str, Any], path: Path) -> dict[int, Header]:
    """Fill a scan file's tables in from the headers that its exposures name, and return those by exposure."""
    exposures = data.get("exposure")
    stated = data.get("geometry", {})
    if not (isinstance(exposures, list) and isinstance(stated, dict)):
        return {}
    headers = _read_headers(exposures, stated, path)
    if not headers:
        return {}
    first = next(iter(headers.values()))
    if first.keys_as_stored and first.geometry["mirror_images"] and "mirror_images" not in stated:
        first.notes += _mirror_keys(data)
    for number, header in headers.items():
        _check_alike(header, first, stated)
        exposures[number] = _filled_in(exposures[number], header, stated)
    supplied = {} if "vectors" in stated else dict(first.geometry)
    if "source_to_axis" in stated:
        supplied.pop("beam", None)
    data["geometry"] = supplied | stated
    return headers


def _read_headers(exposures: list[Any], stated: dict[str, Any], path: Path) -> dict[int, Header]:
    """Return the header of each exposure whose `images` names one. The tables are not yet checked."""
    headers = {}
    for number, table in enumerate(exposures):
        name = table.get("images") if isinstance(table, dict) else None
        if not isinstance(name, str):
            continue
        file = locate(name, path.parent)
        if _is_header(file, path):
            angles = table.get("angles", stated.get("angles"))
            headers[number] = _as_asked(read_header(file), angles, stated, path)
    return headers


def _filled_in(table: dict[str, Any], header: Header, stated: dict[str, Any]) -> dict[str, Any]:
    """Return an exposure's table with its header's keys. A key that is stated is no longer assumed or ambiguous."""
    given = stated.keys() | table.keys()
    if "vectors" in stated:
        given |= {"pixel", "angles", "source_to_axis"}
    header.notes += [note for key, note in header.assumed.items() if key not in given]
    if "calibration" in stated:
        header.ambiguities = []
    else:
        header.ambiguities = [ambiguity for ambiguity in header.ambiguities if ambiguity.key not in given]
    angles = {} if "angles" in given else {"angles": header.angles}
    return angles | header.exposure | table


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
        for table in (entry for entry in tables if isinstance(entry, dict)):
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
        ours = header.geometry.get(key, 0)
        theirs = first.geometry.get(key, 0)
        if key not in stated and not np.allclose(ours, theirs, rtol=_SAME_GEOMETRY, atol=0):
            raise InputError(f"{header.path}: {key} is {ours}, but {theirs} in {first.path}; they cannot be fused")
