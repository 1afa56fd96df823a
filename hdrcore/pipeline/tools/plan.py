"""Laying out a scan before it is taken."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry.checks import lengths
from hdrcore.geometry.tables import segment, table_count, table_radius
from hdrcore.io.output import staged
from hdrcore.io.scanfile import BLANK, FORMAT, scan_text
from hdrcore.report.layouts import plan_figure

_AIR = 0.1  # The share of the beam that the outer strips keep for air.
_PAST_THE_AXIS = 0.2  # The least share of the beam by which a one-sided layout reaches past the axis.
_LARGEST_PART = 1.6  # Its diameter over the source-axis distance. At 2, the part would touch the source.
# Counts beyond these come from a mistake in the units.
_MOST_TABLES = 10_000
_MOST_POSITIONS = 1000
_FILL_IN = "# Fill in pixel, angles and images before use.\n"


def plan_mounts(
    width: float, far: float, near: float | None, radius: float | None, tables: int | None
) -> dict[str, Any]:
    """Return how many tables of a radius fit on a detector, or how large a number of them may be, and where.

    `width` is the detector's. `far` and `near` are the distances from the source to the detector and to the axis.
    All are in mm. The layout is that of Fu, Liu and Wang, doi:10.1371/journal.pone.0153406.
    """
    if (radius is None) == (tables is None):
        raise InputError("give either --radius, to learn the number of tables, or --tables, to learn their radius")
    near = near or far
    _check_distances(near, far)
    magnification = far / near
    if radius is None:
        radius = table_radius(width, tables or 0, far) / magnification
    count = table_count(width, radius * magnification, far)
    if not count:
        raise InputError(f"not even one table of radius {radius:g} mm fits on a detector {width:g} mm wide")
    if count > _MOST_TABLES:
        raise InputError(f"{count} tables would fit, which is more than a detector has pixels; check the units")
    # What Eq. 5 leaves over is shared out between the tables.
    outer = width / 2 - radius * magnification * np.hypot(1, width / 2 / far)
    places = np.linspace(-outer, outer, count).tolist() if count > 1 else [0.0]
    rows = []
    for number, axis_at in enumerate(places, 1):
        left, right = segment(axis_at, radius, near, far)
        x = axis_at / magnification
        rows.append({"name": f"table{number}", "x": x, "axis_at": axis_at, "from": left, "to": right})
    return {
        "width": width,
        "source_to_axis": near,
        "source_to_detector": far,
        "tables": count,
        "radius": radius,
        "rows": rows,
    }


def plan_multiscan(
    width: float, far: float, near: float | None, diameter: float | None, overlap: float, one_sided: bool
) -> dict[str, Any]:
    """Return the positions that cover a part and some air beside it, with `overlap` of each strip shared.

    The one-sided layout covers the axis and one half of the part; a full turn then shows the other.
    """
    if near is None or diameter is None:
        raise InputError("a multiscan plan needs --source-to-axis and --diameter")
    _check_distances(near, far)
    lengths("width and diameter", (width, diameter), 2)
    if not 0.02 <= overlap <= 0.9:
        raise InputError(f"overlap is a share of the detector's width, from 0.02 to 0.9, not {overlap:g}")
    if diameter > _LARGEST_PART * near:
        raise InputError(f"a part of {diameter:g} mm needs more than {near:g} mm between the source and the axis")
    # These are angles at the source, in radians.
    fan = 2 * math.atan(width / 2 / far)
    reach = math.asin(diameter / 2 / near) + _AIR * fan
    step = (1 - overlap) * fan
    span = reach + max(overlap, _PAST_THE_AXIS) * fan if one_sided else 2 * reach
    count = max(1, math.ceil((span - fan) / step - 1e-9) + 1)
    if count > _MOST_POSITIONS:
        raise InputError(f"that would take {count} positions; check the units")
    bearings = step * (np.arange(count) - (count - 1) / 2)
    if one_sided:  # What is spare goes beyond the axis, where it lowers the noise.
        bearings += max(0, reach - fan / 2 - bearings[-1])
    rows = [
        {
            "name": f"position{k + 1}",
            "x": near * math.sin(bearing),
            "y": near * (math.cos(bearing) - 1),
            "angle increment": -math.degrees(bearing),
        }
        for k, bearing in enumerate(bearings.tolist())
    ]
    return {"width": width, "source_to_axis": near, "source_to_detector": far, "radius": diameter / 2, "rows": rows}


def write_plan(plan: dict[str, Any], out: Path, overwrite: bool) -> None:
    """Write a plan's drawing, and a scan file to fill in."""
    near = plan["source_to_axis"]
    far = plan["source_to_detector"]
    radius = math.floor(plan["radius"] * 1e4) / 1e4  # Rounded down, so that tables that touch do not overlap.
    geometry = {"source_to_axis": near, "source_to_detector": far, "pixel": BLANK}
    if "tables" in plan:
        mounts = [{"name": row["name"], "axis_at": round(row["axis_at"], 4), "radius": radius} for row in plan["rows"]]
        tables = {
            "geometry": geometry | {"angles": {"start": 0, "step": 1}},
            "exposure": [{"images": "views/*.tif"}],
            "mount": mounts,
        }
    else:
        exposures = [
            {
                "images": f"{row['name']}/*.tif",
                "table_shift": round(row["x"], 4),
                "angles": {"start": round(row["angle increment"], 5), "step": 1},
            }
            for row in plan["rows"]
        ]
        tables = {"geometry": geometry, "exposure": exposures}
    with staged(out, ["plan.png", "scan.toml"], overwrite) as folder:
        (folder / "scan.toml").write_text(_FILL_IN + scan_text({"format": FORMAT, **tables}), encoding="utf-8")
        circles = [(row["x"], row.get("y", 0.0), radius) for row in plan["rows"]]
        plan_figure(folder / "plan.png", near, far, plan["width"], circles)


def _check_distances(near: float, far: float) -> None:
    lengths("the distances", (near, far), 2)
    if near > far:
        raise InputError(f"source_to_detector ({far:g}) is less than source_to_axis ({near:g}); are they swapped?")
