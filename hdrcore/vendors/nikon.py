"""Nikon's .xtekct, with its .ang or _ctdata.txt. The images are stored as seen from the detector."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.io.angles import read_angles
from hdrcore.io.keys import ANY, Keys, read_ini
from hdrcore.vendors.header import Ambiguity, Header, beside, last_part, measured_turn, numbered

_MAIN = "XTekCT"
_NEUTRAL = {"Scattering": 0, "CoefX4": 0, "CoefX3": 0, "CoefX2": 0, "CoefX1": 1, "CoefX0": 0}
_UPRIGHT = 0.01  # degrees; an axis that leans less is taken as upright


def read(path: Path) -> Header:
    """Return the scan that a header describes."""
    ini = read_ini(path)
    to_axis = ini.positive(_MAIN, "SrcToObject")
    to_detector = ini.positive(_MAIN, "SrcToDetector")
    down = ini.positive(_MAIN, "DetectorPixelSizeY")
    across = ini.positive(_MAIN, "DetectorPixelSizeX")
    _refuse_unsupported(ini)

    name = ini.text(_MAIN, "Name", path.stem)
    views = ini.count(_MAIN, "Projections")
    rows = ini.count(_MAIN, "DetectorPixelsY")
    columns = ini.count(_MAIN, "DetectorPixelsX")
    notes = [
        f"{key} = {value:g} is a setting of Nikon's own reconstruction, and is not applied"
        for key, neutral in _NEUTRAL.items()
        if (value := ini.number(_MAIN, key, neutral)) != neutral
    ]
    if re.search("tilt|lamino", name, re.IGNORECASE):
        notes.append(
            "the name suggests a leaning axis, which the header does not state; if so, set axis_lean in a scan file"
        )
    recon = beside(path.parent, f"{path.stem}_recon.xtekct")
    shift, tilt = _axis(read_ini(recon) if recon else ini, to_detector / to_axis, rows * down)
    geometry = {
        "source_to_axis": to_axis,
        "source_to_detector": to_detector,
        "pixel": across if down == across else [down, across],
    }
    prefix = name + ini.text(_MAIN, "InputSeparator", "")
    angles, ambiguities = _angles(ini, name, views)
    inner = beside(path.parent, last_part(ini.text(_MAIN, "InputFolderName", "")))
    return Header(
        path,
        geometry | {"row_offset": ini.number(_MAIN, "DetectorOffsetY", 0) / down, "mirror_images": True},
        {"flat": ini.number(_MAIN, "WhiteLevel", 0), "kv": ini.number("Xrays", "XraykV", 0)},
        angles,
        (rows, columns),
        views,
        # Users rename scans, and the header keeps the old name.
        numbered(inner if inner and inner.is_dir() else path.parent, re.escape(prefix), re.escape(path.stem)),
        f"{prefix}<number>.tif",
        axis_offset=shift / across,
        axis_tilt=tilt,
        sense_known=True,
        keys_as_stored=True,
        notes=notes,
        ambiguities=ambiguities,
    )


def _refuse_unsupported(ini: Keys) -> None:
    unit = ini.text(_MAIN, "Units", "mm")
    if unit.lower() != "mm":
        raise ini.refuse("a unit other than mm", f"Units = {unit}")
    lean = ini.number(_MAIN, "ObjectTilt", 0)
    if abs(lean) > _UPRIGHT:
        raise ini.refuse(
            "a leaning axis", f"ObjectTilt = {lean:g}; its sign is unverified, so set axis_lean in a scan file"
        )
    if ini.number(_MAIN, "HelicalPitch", 0):
        raise ini.refuse("a helical scan", "HelicalPitch is set; set helix_pitch in a scan file")


def _angles(ini: Keys, name: str, views: int) -> tuple[Any, list[Ambiguity]]:
    """Return the measured angles, unless the header says not to use them; and the others, for the views to judge."""
    start = 180 - ini.number(_MAIN, "InitialAngle", 0)
    step = -ini.number(_MAIN, "AngularStep")
    even = {"start": start, "step": step, "count": views}
    side = beside(ini.path.parent, f"{ini.path.stem}.ang", f"{name}.ang", f"{name}_ctdata.txt", "_ctdata.txt")
    if side is None:
        return even, []
    listed = read_angles(side, below="angle")
    used = ini.flag(ANY, "AngleFile_Use", True)
    if not used and len(listed) - views not in (0, 1):
        return even, []
    measured = (start + measured_turn(side, listed, views, step)).tolist()
    names = (side.name, "AngularStep")
    if used:
        return measured, [Ambiguity("the angles", *names, "angles", (start + step * np.arange(views)).tolist())]
    return even, [Ambiguity("the angles", *names[::-1], "angles", measured)]


def _axis(ini: Keys, magnification: float, height: float) -> tuple[float, float]:
    """Return the mm from the detector's centre to the centre of rotation, and the tilt, in the mirrored images."""
    top, bottom = (ini.number(_MAIN, f"CentreOfRotation{edge}", 0) for edge in ("Top", "Bottom"))
    shift = ini.number(_MAIN, "ObjectOffsetX", 0) * magnification or (top + bottom) / 2
    tilt = -ini.number(_MAIN, "ObjectRoll", 0) or math.degrees(math.atan2(top - bottom, height))
    return ini.number(_MAIN, "DetectorOffsetX", 0) - shift, tilt
