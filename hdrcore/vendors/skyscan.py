"""Bruker SkyScan's .log."""

import re
from pathlib import Path

from hdrcore.errors import InputError
from hdrcore.io.keys import read_ini
from hdrcore.vendors.header import Ambiguity, Header, beside, last_part, numbered

_MAIN = "Acquisition"


def recognises(path: Path) -> bool:
    """Whether a .log is a SkyScan's: many programs write those."""
    try:
        return bool(read_ini(path).text(_MAIN, "Object to Source (mm)"))
    except InputError:
        return False


def read(path: Path) -> Header:
    """Return the scan that a log describes."""
    ini = read_ini(path)
    to_axis = ini.positive(_MAIN, "Object to Source (mm)")
    to_detector = ini.positive(_MAIN, "Camera to Source (mm)")
    if (positions := ini.number(_MAIN, "Number Of Horizontal Offset Positions", 1)) > 1:
        raise ini.refuse(
            "an offset scan, with the camera moved sideways,", f"{positions:g} horizontal offset positions"
        )
    if (course := ini.text(_MAIN, "Scanning Trajectory", "round")).lower() != "round":
        raise ini.refuse("a trajectory that is not round", f"Scanning Trajectory = {course}")

    rows = ini.count(_MAIN, "Number Of Rows")
    columns = ini.count(_MAIN, "Number Of Columns")
    views = ini.count(_MAIN, "Number Of Files")
    prefix = ini.text(_MAIN, "Filename Prefix")
    images = numbered(path.parent, re.escape(prefix), re.escape(path.stem))
    extra = beside(path.parent, f"{prefix}arc.tif", f"{prefix}_arc.tif") or "1172" in ini.text("System", "Scanner", "")
    if extra and len(images) == views - 1:  # That model counts its reference image too.
        views -= 1
    sense = 1 if ini.text(_MAIN, "Rotation Direction", "").upper() == "CW" else -1
    notes = []
    if (scans := ini.number(_MAIN, "Number of connected scans", 1)) > 1:
        notes.append(f"this is one of {scans:g} stacked scans; only {prefix} is read, and they are not joined")
    if path.stem.lower().endswith("_rec"):
        notes.append("this log belongs to a reconstruction; the scan's images lie beside the scan's own log")
    if shift := ini.number("Reconstruction", "Postalignment", 0):
        notes.append(
            f"Postalignment = {shift:g} is not applied, as its sign is unverified; the axis is found from the images"
        )
    pixel = ini.positive(_MAIN, "Image Pixel Size (um)") / 1000 * to_detector / to_axis
    level = ini.number(_MAIN, "Optical Axis (line)", (rows - 1) / 2) - (rows - 1) / 2
    drift = beside(path.parent, f"{last_part(prefix)}_TS.csv")  # from the scanner's reference scan
    shifts = {"view_shifts": str(drift.absolute())} if drift else {}
    sides = "a line from the top", "a line from the bottom"
    return Header(
        path,
        {"source_to_axis": to_axis, "source_to_detector": to_detector, "pixel": pixel, "row_offset": level} | shifts,
        {"flat": ini.number(_MAIN, "Reference Intensity", 0), "kv": ini.number(_MAIN, "Source Voltage (kV)", 0)},
        {"start": 0.0, "step": sense * ini.number(_MAIN, "Rotation Step (deg)"), "count": views},
        (rows, columns),
        views,
        images,
        f"{prefix}<number>.tif",
        notes=notes,
        ambiguities=[Ambiguity("Optical Axis", *sides, "row_offset", -level)] if abs(level) >= 1 else [],
    )
