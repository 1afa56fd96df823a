"""The features that a user names, and a part's figures beside its limits. All is in mm."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hdrcore.errors import DataError
from hdrcore.inspection.measured import Measured
from hdrcore.inspection.shapes import Shape, distance_between, fit_shape
from hdrcore.inspection.surface import profile_spread
from hdrcore.io.features import Features

COLUMNS = ("name", "quantity", "value", "least", "most", "passed", "note")

Row = dict[str, Any]


def fit_features(part: Measured, wanted: Features) -> tuple[list[Row], list[Row]]:
    """Return the features and the distances between them. One that is not found says why."""
    if not wanted.feature:
        return [], []
    grid, shapes, features = part.voxels.grid, dict[str, Shape](), list[Row]()
    # Averaging the profiles sideways rounds a curved edge as more blur would.
    blur = math.sqrt(part.skin.blur**2 + 0.4 * profile_spread(part.levels) ** 2) if part.levels.fixed is None else 0.0
    surfaces = [(part.skin, part.measured), *((skin, skin.air >= 0) for skin in part.denser)]
    for feature in wanted.feature:
        near, entry = (feature.near - grid.origin) / grid.voxel, {"name": feature.name, "shape": feature.shape}
        near[2] *= part.voxels.axes[0]
        kind = "cylinder" if feature.shape == "sphere" and part.voxels.dimensions == 2 else feature.shape
        skin, own = min(surfaces, key=lambda pair: _gap(pair[0].points, pair[1], near)) if part.denser else surfaces[0]
        try:
            found = fit_shape(
                kind, skin.points[own], skin.normals[own], near, (feature.within or np.inf) / grid.voxel, blur
            )
        except DataError as error:
            features.append(entry | {"fault": str(error)})
            continue
        shape = shapes[feature.name] = found.shape
        features.append(entry | {"centre": part.voxels.to_mm(shape.centre).tolist(), "points": found.points})
        features[-1] |= {"form": found.form * grid.voxel, "rms": found.rms * grid.voxel}
        if kind != "sphere":
            features[-1]["axis"] = shape.axis.tolist()
        if kind != "plane":
            features[-1] |= {"diameter": 2 * abs(float(shape.radius)) * grid.voxel, "hollow": bool(shape.radius < 0)}
    distances = []
    for distance in wanted.distance:
        ends = [shapes[name] for name in distance.between if name in shapes]
        length = distance_between(*ends) * grid.voxel if len(ends) == 2 else None
        distances.append({"between": list(distance.between), "distance": length})
    return features, distances


def judge(fits: dict[str, Any], wanted: Features) -> list[Row]:
    """Return a row for each limit, and for each feature's figures. What cannot be measured does not pass."""
    return [dict(zip(COLUMNS, row, strict=True)) for row in _rows(fits, wanted)]


def _rows(fits: dict[str, Any], wanted: Features) -> Iterator[tuple[Any, ...]]:
    for feature, found in zip(wanted.feature, fits.get("features", ()), strict=True):
        if fault := found.get("fault"):
            yield feature.name, feature.shape, None, None, None, False, fault
        if feature.shape != "plane":
            yield _row(feature.name, "diameter", found.get("diameter"), feature.diameter, fault)
        yield _row(feature.name, "form", found.get("form"), _at_most(feature.form), fault)
    for distance, found in zip(wanted.distance, fits.get("distances", ()), strict=True):
        yield _row(
            " to ".join(distance.between), "distance", found["distance"], distance.limits, "a feature is missing"
        )

    pores, porosity = wanted.pores, fits["porosity"]
    closed = [void for void in fits["voids"] if void["closed"]]
    if pores.diameter is not None:
        largest = max((void["diameter"] for void in closed), default=0.0)
        blind = largest <= pores.diameter < porosity["smallest_pore"]
        note = f"this scan shows no pore under {porosity['smallest_pore']:.3g} mm"
        yield _row("pores", "largest diameter", None if blind else largest, _at_most(pores.diameter), note)
    if pores.depth is not None:
        depths = [void["depth"] for void in closed if void["depth"] is not None]
        row = _row("pores", "least depth", min(depths, default=None), (pores.depth, np.inf), "no surface was seen")
        yield row if closed else (*row[:5], True, "there are no pores")
    if pores.porosity is not None:
        yield _row("pores", "porosity, %", porosity["total"], _at_most(pores.porosity))
    if pores.window_porosity is not None:
        quantity = f"porosity in {porosity['window']['side']:.3g} mm, %"
        yield _row("pores", quantity, porosity["window"]["porosity"], _at_most(pores.window_porosity))
    for name, table, missing in (
        ("walls", wanted.walls, "no two faces are about parallel"),
        ("deviation", wanted.deviation, "no surface was compared with a CAD model"),
    ):
        for end, limit in zip(("least", "most"), table.limits if table else (), strict=False):
            if math.isfinite(limit):
                limits = (limit, np.inf) if end == "least" else _at_most(limit)
                yield _row(name, end, fits.get(name, {}).get(f"{end} patch"), limits, missing)


def _gap(points: np.ndarray, own: np.ndarray, near: np.ndarray) -> float:
    return float(np.linalg.norm(points - near.astype(np.float32), axis=1).min(where=own, initial=np.inf))


def _at_most(most: float | None) -> tuple[float, float] | None:
    return None if most is None else (-np.inf, most)


def _row(
    name: str, quantity: str, value: float | None, limits: tuple[float, float] | None, missing: str | None = None
) -> tuple[Any, ...]:
    passed = limits and value is not None and bool(limits[0] <= value <= limits[1])
    ends = (end if math.isfinite(end) else None for end in limits or (np.inf, np.inf))
    return name, quantity, value, *ends, passed, missing if value is None else None
