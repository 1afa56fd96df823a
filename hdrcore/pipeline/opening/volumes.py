"""A volume that is to be inspected, from an array, a result or files, with what its reconstruction found."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from hdrcore.arrays import VOXELS, Sliced, kind_of
from hdrcore.errors import InputError, check_type
from hdrcore.geometry import Grid
from hdrcore.io.output import MESH_REPORT, REPORT
from hdrcore.io.volumes import NAMES, Sliceable, find_volume, mounts_in, open_volume
from hdrcore.meshes.mesh import Mesh, Pose
from hdrcore.pipeline.result import Result


class PlacedModel(NamedTuple):
    """The CAD model that a reconstruction placed. It is at hand as a `mesh`, or only named by its `file`."""

    mesh: Mesh | None
    file: Path | None
    unit: str
    pose: Pose


@dataclass(frozen=True)
class Earlier:
    """The `report` of a volume's reconstruction, which is empty if there is none, and the `folder` that it lies in."""

    name: str
    report: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None
    model: Mesh | None = None

    @property
    def title(self) -> str:
        """The part's name."""
        return str(self.report.get("settings", {}).get("name", self.name))

    @property
    def verdict(self) -> str | None:
        """That on the volume."""
        return self.report.get("verdict")

    @property
    def quality(self) -> dict[str, Any]:
        """The volume's noise, blur and so on. Reports of 0.2.0 have none."""
        return self.report.get("quality") or {}

    @property
    def plots(self) -> list[Path]:
        """The files that the reconstruction wrote."""
        return [self.folder / Path(name).name for name in self.report.get("files", ())] if self.folder else []

    @property
    def levels(self) -> list[float]:
        """Those of the materials, the lightest first, if there are several."""
        materials = self.report.get("fits", {}).get("hardening", {}).get("materials", ())
        return [float(material["attenuation"]) for material in materials] if len(materials) > 1 else []

    @property
    def cad(self) -> PlacedModel | None:
        """The model that the reconstruction used."""
        try:
            cad = self.report["fits"]["cad"]
            pose = Pose(tuple(cad["rotation"]), tuple(cad["shift"]))
            return PlacedModel(self.model, cad["file"] and Path(cad["file"]), cad["unit"], pose)
        except (ValueError, KeyError, TypeError):
            return None


class OpenVolume(NamedTuple):
    """A volume, unread. `unseen` marks the voxels about which the data said nothing."""

    values: Sliceable
    grid: Grid
    earlier: Earlier
    path: Path | None = None
    unseen: Sliceable | None = None

    @property
    def name(self) -> str:
        """What the report calls it."""
        return str(self.path or "array")


class Mounts(NamedTuple):
    """The results of a multi-mounted scan, with the means to open each volume."""

    name: str
    volumes: dict[str, Callable[[], OpenVolume]]
    earlier: Earlier


def opened_volume(volume: Any, grid: Grid | None) -> OpenVolume | Mounts:
    """Open what a caller gave as a volume."""
    if isinstance(volume, Result | str | PathLike) and grid is not None:
        raise InputError("grid is for an array; a Result or a stored volume has its own")
    if isinstance(volume, Result):
        if not volume.mounts:
            return _of_result(volume)
        mounts = {name: partial(_of_result, result) for name, result in volume.mounts.items()}
        return Mounts("array", dict(mounts), Earlier("volume", volume.report))
    if isinstance(volume, str | PathLike):
        path = Path(volume)
        if not (names := mounts_in(path)):
            return _of_file(path)
        return Mounts(str(path), {name: partial(_of_file, path / name) for name in names}, _earlier(path, path))
    if grid is None and not hasattr(volume, "shape"):
        raise InputError(f"the volume must be a Result, a path, or an array with its grid, not {kind_of(volume)}")
    if grid is None:
        raise InputError("an array needs its grid, such as hdrcore.Grid(volume.shape, voxel=0.1)")
    check_type("grid", grid, Grid)
    return OpenVolume(Sliced(volume, grid.shape, "the volume", VOXELS, flat_axis=0), grid, Earlier("volume"))


def stored_inspections(folder: Path) -> tuple[str, Earlier, dict[str, dict[str, Any]]] | None:
    """If a folder is a mount's in an overview, return that overview's volume and report, and each mount's mesh.json."""
    folder = folder.resolve()
    try:
        overview = json.loads((folder.parent / MESH_REPORT).read_text(encoding="utf-8"))
        names = [Path(row["part"]).name for row in overview["fits"]["parts"]]
        reports = {name: json.loads((folder.parent / name / MESH_REPORT).read_text(encoding="utf-8")) for name in names}
        source = Path(overview["settings"]["volume"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    home = folder.parent if (folder.parent / REPORT).exists() else source
    return (str(source), _earlier(home, home), reports) if folder.name in reports else None


def _of_result(result: Result) -> OpenVolume:
    stored = result._stored
    values = open_volume(stored)[0] if stored else result.volume
    earlier = Earlier("volume", result.report, result._folder, result._model)
    return OpenVolume(values, result.grid, earlier, stored, result.unseen)


def _of_file(path: Path) -> OpenVolume:
    path = find_volume(path)
    values, grid = open_volume(path)
    earlier = _earlier(path.parent, path) if path.name in NAMES.values() else Earlier(path.resolve().name)
    unseen = open_volume(path.parent / "unseen.tif")[0] if (path.parent / "unseen.tif").exists() else None
    return OpenVolume(
        values, grid, earlier, path, unseen if unseen is not None and unseen.shape == grid.shape else None
    )


def _earlier(folder: Path, path: Path) -> Earlier:
    try:
        report = json.loads((folder / REPORT).read_text(encoding="utf-8"))
        usable = all(isinstance(report[key], dict) for key in ("fits", "settings"))
    except (OSError, ValueError, KeyError, TypeError):
        usable = False
    return Earlier(path.resolve().name, report if usable else {}, folder)
