"""Laying out a scan before it is taken."""

from pathlib import Path
from typing import Any

import numpy as np

from hdrcore import report
from hdrcore.errors import InputError
from hdrcore.geometry.checks import lengths
from hdrcore.geometry.tables import segment, table_count, table_radius
from hdrcore.io.output import staged
from hdrcore.io.scanfile import scan_text

_FILL_IN = "# Fill in pixel, angles and images before use.\n"


def plan_mounts(
    width: float, far: float, near: float | None, radius: float | None, tables: int | None
) -> dict[str, Any]:
    """Return how many tables of a radius fit on a detector, or how large a number of them may be, and where."""
    if (radius is None) == (tables is None):
        raise InputError("give either --radius, to learn the number of tables, or --tables, to learn their radius")
    near = _distances(near or far, far)
    zoom = far / near
    if radius is None:
        radius = table_radius(width, tables or 0, far) / zoom
    count = table_count(width, radius * zoom, far)
    if not count:
        raise InputError(f"not even one table of radius {radius:g} mm fits on a detector {width:g} mm wide")
    if count > 10_000:
        raise InputError(f"{count} tables would fit, which is more than a detector has pixels; check the units")
    # What Eq. 5 leaves over is shared out between the tables.
    outer = width / 2 - radius * zoom * np.hypot(1, width / 2 / far)
    places = np.linspace(-outer, outer, count).tolist() if count > 1 else [0.0]
    rows = []
    for number, axis_at in enumerate(places, 1):
        left, right = segment(axis_at, radius, near, far)
        rows.append({"name": f"table{number}", "x": axis_at / zoom, "axis_at": axis_at, "from": left, "to": right})
    return {
        "width": width,
        "source_to_axis": near,
        "source_to_detector": far,
        "tables": count,
        "radius": radius,
        "rows": rows,
    }


def write_plan(plan: dict[str, Any], out: Path, overwrite: bool) -> None:
    """Write a plan's drawing, and a scan file to fill in."""
    geometry = {key: plan[key] for key in ("source_to_axis", "source_to_detector")}
    tables: dict[str, Any] = {"format": 1, "geometry": geometry | {"pixel": "?", "angles": {"start": 0, "step": 1}}}
    radius = round(plan["radius"], 4)
    tables["exposure"] = [{"images": "views/*.tif"}]
    tables["mount"] = [{"name": r["name"], "axis_at": round(r["axis_at"], 4), "radius": radius} for r in plan["rows"]]
    circles = [(row["x"], 0.0, radius) for row in plan["rows"]]
    with staged(out, ["plan.png", "scan.toml"], overwrite) as folder:
        (folder / "scan.toml").write_text(_FILL_IN + scan_text(tables), encoding="utf-8")
        report.plan_figure(
            folder / "plan.png", plan["source_to_axis"], plan["source_to_detector"], plan["width"], circles
        )


def _distances(near: float, far: float) -> float:
    lengths("the distances", (near, far), 2)
    if near > far:
        raise InputError(f"source_to_detector ({far:g}) is less than source_to_axis ({near:g}); are they swapped?")
    return near
