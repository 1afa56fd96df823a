"""Waygate's (GE's) .pca, with its .pcp. The images are stored as seen from the detector."""

import re
from pathlib import Path
from typing import Any

from hdrcore.io.angles import read_angles
from hdrcore.io.keys import read_ini
from hdrcore.vendors.header import Header, beside, measured_turn, numbered

_UNSET = 0.01  # A tilt, a rotation or a switch that is no larger counts as zero.
_MODES = {
    "Helixscan": "a helical scan",
    "Multiscan": "a scan of several stacked parts",
    "Trajectory": "a free trajectory",
    "SectorScan": "a sector scan",
}


def read(path: Path) -> Header:
    """Return the scan that a header describes."""
    ini = read_ini(path)
    to_axis = ini.positive("Geometry", "FOD")
    to_detector = ini.positive("Geometry", "FDD")
    for section, feature in _MODES.items():
        if ini.number(section, "Active", 0):
            raise ini.refuse(feature, f"[{section}] Active = 1")
    for section, key, feature in [
        ("Geometry", "Tilt", "a leaning axis"),
        ("CT", "NoRotation", "a scan without rotation"),
        ("Image", "Rotation", "an image turned in the scanner"),
    ]:
        value = ini.number(section, key, 0)
        if abs(value) > _UNSET:
            raise ini.refuse(feature, f"[{section}] {key} = {value:g}")

    rows = ini.count("Image", "DimY")
    columns = ini.count("Image", "DimX")
    views = ini.count("CT", "NumberImages")
    step = ini.number("CT", "RotationSector") / views
    angles: Any = {"start": 0.0, "step": step, "count": views}
    if side := beside(path.parent, f"{path.stem}.pcp"):
        angles = measured_turn(side, read_angles(side, below="rotpos"), views, step).tolist()
    notes = [
        f"{key} = {value:g} is not applied, as its sign is unverified; the axis is found from the images"
        for key in ("CalibValue", "DetectorRot")
        if (value := ini.number("Geometry", key, 0))
    ]
    geometry = {
        "source_to_axis": to_axis,
        "source_to_detector": to_detector,
        "pixel": ini.positive("Geometry", "VoxelSizeX") * to_detector / to_axis,
        "mirror_images": True,
    }
    return Header(
        path,
        geometry | {"row_offset": ini.number("Geometry", "cy", (rows - 1) / 2) - (rows - 1) / 2},
        {"flat": ini.number("Image", "FreeRay", 0), "kv": ini.number("Xray", "Voltage", 0)},
        angles,
        (rows, columns),
        views,
        numbered(path.parent, re.escape(path.stem)),
        f"{path.stem}<number>.tif",
        axis_offset=(columns - 1) / 2 - ini.number("Geometry", "cx", (columns - 1) / 2),
        sense_known=True,
        keys_as_stored=True,
        notes=notes,
    )
