"""North Star's .nsipro, with its folders of radiographs and corrections."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Geometry
from hdrcore.geometry.orbits import orbit_of
from hdrcore.io.images.source import reading
from hdrcore.io.keys import ANY, Keys, read_tags
from hdrcore.vendors.header import Header, beside, evenly, last_part, numbered

_VIEWS = "Object Radiograph"
_RESULT = "Result"
_DEGENERATE = 1e-6  # A shorter cross product of the beam and the axis gives no direction.


def read(path: Path) -> Header:
    """Return the scan that a project describes."""
    tags = read_tags(path)
    if re.search("heli|vortex|mosai", kind := tags.text(ANY, "Scan Type", ""), re.IGNORECASE):
        raise tags.refuse("a helical or tiled scan", f"Scan Type is {kind}; describe it in a scan file")
    stored = tags.count("Detector", "height pixels"), tags.count("Detector", "width pixels")
    views = tags.count(_VIEWS, "number")
    turned = _orientation(tags)
    geometry = _geometry(tags, (stored[1], stored[0]) if turned["rotate_images"] % 180 else stored)
    axis = {key: geometry.pop(key, 0.0) for key in ("axis_offset", "axis_tilt")}
    step = tags.number(_VIEWS, "angleStep") * (-1 if tags.flag("Processed", "clockwise") else 1)

    *home, pattern = re.split(r"[\\/]", tags.text(_VIEWS, "file", ""))
    folders = [beside(path.parent, last_part("/".join(home))), *sorted(path.parent.glob("[Rr]adiographs*"))]
    series = (numbered(folder, re.escape(pattern.partition("*")[0]), r".*\D") for folder in folders if folder)
    corrections = beside(path.parent, "Corrections") or path.parent
    flats, darks = (
        evenly([[file]] if (file := beside(corrections, name)) else []) for name in ("gain0.tif", "offset.tif")
    )
    return Header(
        path,
        geometry | turned,
        {"kv": tags.number("Source", "kV", 0)},
        {"start": 0.0, "step": step, "count": views},
        stored,
        views,
        next(filter(None, series), []),
        "Radiographs*/<name><number>.tif",
        flats,
        darks,
        **axis,
    )


def _orientation(tags: Keys) -> dict[str, Any]:
    """Return the turn and mirror that do the same as the project's flips and then its clockwise turn."""
    if (clockwise := tags.number("Correction", "rotate", 0)) % 90:
        raise tags.refuse("an image turned by other than quarters", f"rotate = {clockwise:g}")
    across = tags.flag("Correction", "flipH")
    down = tags.flag("Correction", "flipV")
    mirror = across != down  # A flip from top to bottom is a half turn and a mirror, and a mirror reverses a turn.
    return {"rotate_images": int(180 * down + (clockwise if mirror else -clockwise)) % 360, "mirror_images": mirror}


def _geometry(tags: Keys, detector: tuple[int, int]) -> dict[str, Any]:
    """Return the keys of the calibrated geometry; or without one, those of the axes' positions."""
    across, down = tags.numbers(_VIEWS, "pitch", 2)
    if (unit := tags.text("Setup", "units", "mm").strip("[]").lower()) != "mm":
        raise tags.refuse("a unit other than mm", f"units = {unit}")
    if not tags.text(_RESULT, "source", ""):
        near, far = (tags.positive("Setup", f"source to {end} distance") for end in ("table", "detector"))
        return {
            "source_to_axis": near,
            "source_to_detector": far,
            "pixel": across if down == across else [down, across],
        }
    source, axis, corner, normal, level = (
        np.array(tags.numbers(_RESULT, key, 3)) for key in ("source", "axis", "reference", "normal", "horizontal")
    )
    centre = np.array(tags.numbers(_RESULT, "center", 3) if tags.text(_RESULT, "center", "") else (0, 0, 0))
    steps = np.array([down * np.cross(normal, level), across * level])
    up = axis * -np.sign(axis @ steps[0])
    right = np.cross(centre - source, up)
    if np.linalg.norm(right) < _DEGENERATE:
        raise InputError(f"{tags.path}: its source, axis and detector make no scanner")
    frame = np.array([right, np.cross(up, right), up])
    frame /= np.linalg.norm(frame, axis=1, keepdims=True)
    middle = corner + (np.array(detector) - 1) / 2 @ steps
    with reading(tags.path, "a geometry"):
        vectors = np.array([source - centre, middle - centre, *steps]) @ frame.T
        return orbit_of(Geometry(*vectors[:, None], detector)).keys  # type: ignore[call-arg]
