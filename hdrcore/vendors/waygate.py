"""Waygate's (GE's) .pca, with its .pcp."""

from typing import Any

from hdrcore.io.angles import read_angles
from hdrcore.vendors.header import Header, Ini, measured_turn, side_file

_MODES = {
    "Helixscan": "a helical scan",
    "Multiscan": "a scan of several stacked parts",
    "Trajectory": "a free trajectory",
    "SectorScan": "a sector scan",
}


def read(ini: Ini) -> Header:
    """Return the scan that a header describes."""
    near, far = ini.positive("Geometry", "FOD"), ini.positive("Geometry", "FDD")
    for section, feature in _MODES.items():
        if ini.number(section, "Active", 0):
            raise ini.refuse(feature, f"[{section}] Active = 1")
    for section, key, feature in [
        ("Geometry", "Tilt", "a leaning axis"),
        ("CT", "NoRotation", "a scan without rotation"),
        ("Image", "Rotation", "an image turned in the scanner"),
    ]:
        if abs(value := ini.number(section, key, 0)) > 0.01:
            raise ini.refuse(feature, f"[{section}] {key} = {value:g}")

    rows, columns, views = ini.count("Image", "DimY"), ini.count("Image", "DimX"), ini.count("CT", "NumberImages")
    step = ini.number("CT", "RotationSector") / views
    angles: Any = {"start": 0.0, "step": step, "count": views}
    if side := side_file(ini.path, f"{ini.path.stem}.pcp"):
        angles = measured_turn(side, read_angles(side, below="rotpos"), views, step).tolist()
    notes = [
        f"{key} = {value:g} is not applied, as its sign is unverified; the axis is found from the images"
        for key in ("CalibValue", "DetectorRot")
        if (value := ini.number("Geometry", key, 0))
    ]
    geometry = {
        "source_to_axis": near,
        "source_to_detector": far,
        "pixel": ini.positive("Geometry", "VoxelSizeX") * far / near,
    }
    return Header(
        ini.path,
        geometry | {"row_offset": ini.number("Geometry", "cy", (rows - 1) / 2) - (rows - 1) / 2},
        {"flat": ini.number("Image", "FreeRay", 0), "kv": ini.number("Xray", "Voltage", 0)},
        angles,
        (rows, columns),
        views,
        ini.path.stem,
        axis_offset=ini.number("Geometry", "cx", (columns - 1) / 2) - (columns - 1) / 2,
        notes=notes,
    )
