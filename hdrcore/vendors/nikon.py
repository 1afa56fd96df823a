"""Nikon's .xtekct, with its .ang or _ctdata.txt."""

import re
from typing import Any

from hdrcore.io.angles import read_angles
from hdrcore.vendors.header import Header, Ini, measured_turn, side_file

_MAIN = "XTekCT"
_NEUTRAL = {"Scattering": 0, "CoefX4": 0, "CoefX3": 0, "CoefX2": 0, "CoefX1": 1, "CoefX0": 0}


def read(ini: Ini) -> Header:
    """Return the scan that a header describes."""
    near, far = ini.positive(_MAIN, "SrcToObject"), ini.positive(_MAIN, "SrcToDetector")
    down, across = ini.positive(_MAIN, "DetectorPixelSizeY"), ini.positive(_MAIN, "DetectorPixelSizeX")
    if (unit := ini.text(_MAIN, "Units", "mm")).lower() != "mm":
        raise ini.refuse("a unit other than mm", f"Units = {unit}")
    if abs(lean := ini.number(_MAIN, "ObjectTilt", 0)) > 0.01:
        raise ini.refuse(
            "a leaning axis", f"ObjectTilt = {lean:g}; its sign is unverified, so set axis_lean in a scan file"
        )
    if ini.number(_MAIN, "HelicalPitch", 0):
        raise ini.refuse("a helical scan", "HelicalPitch is set; set helix_pitch in a scan file")

    name, views = ini.text(_MAIN, "Name", ini.path.stem), ini.count(_MAIN, "Projections")
    start, step = 180 - ini.number(_MAIN, "InitialAngle", 0), -ini.number(_MAIN, "AngularStep")
    angles: Any = {"start": start, "step": step, "count": views}
    if side := side_file(ini.path, f"{ini.path.stem}.ang", f"{name}.ang", f"{name}_ctdata.txt", "_ctdata.txt"):
        angles = (start + measured_turn(side, read_angles(side, below="angle"), views, step)).tolist()

    notes = [
        f"{key} = {value:g} is a setting of Nikon's own reconstruction, and is not applied"
        for key, neutral in _NEUTRAL.items()
        if (value := ini.number(_MAIN, key, neutral)) != neutral
    ]
    if re.search("tilt|lamino", name, re.IGNORECASE):
        notes.append(
            "the name suggests a leaning axis, which the header does not state; if so, set axis_lean in a scan file"
        )
    recon = side_file(ini.path, f"{ini.path.stem}_recon.xtekct")
    geometry = {
        "source_to_axis": near,
        "source_to_detector": far,
        "pixel": across if down == across else [down, across],
    }
    return Header(
        ini.path,
        geometry | {"row_offset": ini.number(_MAIN, "DetectorOffsetY", 0) / down},
        {"flat": ini.number(_MAIN, "WhiteLevel", 0), "kv": ini.number("Xrays", "XraykV", 0)},
        angles,
        (ini.count(_MAIN, "DetectorPixelsY"), ini.count(_MAIN, "DetectorPixelsX")),
        views,
        name + ini.text(_MAIN, "InputSeparator", ""),
        ini.text(_MAIN, "InputFolderName", ""),
        _shift(Ini(recon) if recon else ini, far / near) / across,
        notes=notes,
    )


def _shift(ini: Ini, magnification: float) -> float:
    """Return the mm from the detector's centre to the projected axis."""
    edges = (ini.number(_MAIN, "CentreOfRotationTop", 0) + ini.number(_MAIN, "CentreOfRotationBottom", 0)) / 2
    return ini.number(_MAIN, "DetectorOffsetX", 0) - (ini.number(_MAIN, "ObjectOffsetX", 0) * magnification or edges)
