"""What `inspect` returns. All lengths are in mm, and places are (x, y, z) in the volume's frame."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.geometry import Grid
from hdrcore.meshes.mesh import Mesh

Place = tuple[float, float, float]


@dataclass(frozen=True)
class Pore:
    """A pore; or, if it is not `closed`, a void that is open to the outside where the CAD model has material.

    `diameter` is that of a ball of the same `volume`, and `depth` is the least material between it and the surface.
    """

    centre: Place
    diameter: float
    volume: float
    closed: bool
    sphericity: float | None
    depth: float | None
    confidence: float | None


@dataclass(frozen=True)
class Walls:
    """The thickness of the walls, the place of the thinnest, and the share of the surface that has a thickness."""

    least: float
    median: float
    most: float
    thinnest_at: Place | None
    share_of_surface: float


@dataclass(frozen=True)
class Limit:
    """A measured `value` beside its limits. `passed` is None where it has none; `note` says why a value is missing."""

    name: str
    quantity: str
    value: float | None
    least: float | None
    most: float | None
    passed: bool | None
    note: str | None


class Inspection:
    """What was measured in a part. Printed, it gives the main figures and each limit.

    Attributes
    ----------
    report : dict
        What mesh.json holds, which includes the fitted features and the deviation from a CAD model.
    mounts : {name: Inspection}
        For a multi-mounted scan, each part's own. Only `passed` then holds for the whole.
    """

    def __init__(
        self,
        _report: dict[str, Any],
        _surface: tuple[np.ndarray, np.ndarray, Grid] | None = None,
        _mounts: dict[str, "Inspection"] | None = None,
    ) -> None:
        self.report = _report
        self.mounts = _mounts or {}
        self._surface = _surface

    @property
    def passed(self) -> bool | None:
        """Whether every limit is met; None if there are no limits."""
        return self.report.get("passed")

    @cached_property
    def pores(self) -> tuple[Pore, ...]:
        """The largest first."""
        names = ("diameter", "volume", "closed", "sphericity", "depth", "confidence")
        return tuple(Pore(_place(void), **{name: void[name] for name in names}) for void in self._fits["voids"])

    @property
    def porosity(self) -> float:
        """The share of the part that its closed pores take, in percent."""
        return self._fits["porosity"]["total"]

    @property
    def walls(self) -> Walls | None:
        """None if the part has no walls."""
        if not (walls := self._fits.get("walls")):
            return None
        thinnest = _place(walls["thinnest"][0]) if walls["thinnest"] else None
        return Walls(walls["least patch"], walls["median"], walls["most patch"], thinnest, walls["share_of_surface"])

    @property
    def limits(self) -> tuple[Limit, ...]:
        """A row for each limit, and for each figure of a feature."""
        return tuple(Limit(**row) for row in self._fits.get("limits", ()))

    @cached_property
    def surface(self) -> Mesh:
        """The closed surface of the material."""
        self._check_is_one_part()
        assert self._surface
        points, faces, grid = self._surface
        return Mesh(grid.origin + points.astype(float) * grid.voxel, faces)

    def __repr__(self) -> str:
        result = {None: "no limits", True: "pass", False: "fail"}[self.passed]
        if self.mounts:
            return f"<Inspection: {result}; mounts {', '.join(self.mounts)}>"
        return f"<Inspection: {result}; {_counted(len(self.pores))}, porosity {self.porosity:.3g}%>"

    def __str__(self) -> str:
        lines = self._lines_of_mounts() if self.mounts else self._lines()
        if self.passed is not None:
            lines.append(f"Limits: {'pass' if self.passed else 'fail'}")
        return "\n".join(lines)

    def _lines_of_mounts(self) -> list[str]:
        results = {None: "", True: "; pass", False: "; fail"}
        return [
            f"{row['part']}: {_counted(row['pores'])}, porosity {row['porosity, %']:.3g}%{results[row.get('passed')]}"
            for row in self.report["fits"]["parts"]
        ]

    def _lines(self) -> list[str]:
        smallest = self._fits["porosity"]["smallest_pore"]
        lines = [
            f"Threshold {self.report['settings']['threshold']:.4g} /mm; voids: {len(self.pores)}",
            f"Porosity {self.porosity:.3g}%; this scan shows pores from {smallest:.2g} mm",
        ]
        if self.walls:
            lines.append(f"Thinnest wall {self.walls.least:.4g} mm")
        if deviation := self._fits.get("deviation"):
            lines.append("Deviation, mm: " + ", ".join(f"{name} {value:z.3f}" for name, value in deviation.items()))
        results = {None: "", True: " (pass)", False: " (FAIL)"}
        for limit in self.limits:
            value = limit.note if limit.value is None else f"{limit.value:.5g}"
            lines.append(f"{limit.name}, {limit.quantity}: {value}{results[limit.passed]}")
        return lines

    @property
    def _fits(self) -> dict[str, Any]:
        self._check_is_one_part()
        return self.report["fits"]

    def _check_is_one_part(self) -> None:
        if self.mounts:
            raise InputError(f"a multi-mounted scan has findings for each of its mounts: {', '.join(self.mounts)}")


def summary(name: str, report: dict[str, Any]) -> dict[str, Any]:
    """Return a part's row in the table of all parts."""
    fits = report["fits"]
    pores = [void["diameter"] for void in fits["voids"] if void["closed"]]
    row = {"part": name, "verdict": report["volume_verdict"]}
    if "passed" in report:
        row["passed"] = report["passed"]
    row |= {"pores": len(pores), "largest pore": max(pores, default=None), "porosity, %": fits["porosity"]["total"]}
    row["thinnest wall"] = fits.get("walls", {}).get("least patch")
    return row | {f"{entry['name']}: {entry['quantity']}": entry["value"] for entry in fits.get("limits", ())}


def _counted(pores: int) -> str:
    return "1 pore" if pores == 1 else f"{pores} pores"


def _place(entry: dict[str, Any]) -> Place:
    return entry["x"], entry["y"], entry["z"]
