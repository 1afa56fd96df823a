"""From a measured part to its figures and files."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from hdrcore.geometry import Grid
from hdrcore.inspection.blocks import VOXEL_BYTES, Voxels
from hdrcore.inspection.deviation import measured
from hdrcore.inspection.isosurface import extract_surface
from hdrcore.inspection.limits import COLUMNS, fit_features, judge
from hdrcore.inspection.measured import Measured
from hdrcore.io.features import Features
from hdrcore.io.meshes import write_faces
from hdrcore.io.tables import write_table
from hdrcore.io.volumes import Sliceable
from hdrcore.memory import give_back
from hdrcore.pipeline.record import Record
from hdrcore.report.page import CUT_BYTES, CUT_PIXELS, MOST_VOIDS, packed_model
from hdrcore.report.stacks import encoded, in_bytes
from hdrcore.report.surfaces import CUT, METAL, UNSEEN, Scale, map_figure, surface_figure
from hdrcore.threads import Workers

VOID_COLUMNS = ("x", "y", "z", "diameter", "volume", "closed", "sphericity", "depth", "confidence")

_HALO = 30  # voxels, on both sides of a block together


def in_blocks(values: Sliceable, grid: Grid, workers: Workers, room: int) -> Voxels:
    """Return a volume in blocks that suit `room` bytes. They are gone before its surface takes the most."""
    for side in (128, 96, 64, 48, 32):
        each = VOXEL_BYTES * (side + _HALO) ** 3
        if workers.threads * each <= 0.4 * room:
            break
    workers = Workers(max(1, min(workers.threads, int(0.4 * room / each))), workers.progress)
    return Voxels(values, grid, workers, side)


def record_part(part: Measured, wanted: Features, record: Record) -> None:
    """Enter a part's surfaces, voids, walls, deviation and features in the record, with their files."""
    grid, skin = part.voxels.grid, part.skin
    record.fits["surface"] = {"faces": len(skin.faces), "volume": skin.volume * grid.voxel**3}
    record.files["surface.stl"] = partial(write_faces, points=skin.points, faces=skin.faces, grid=grid)
    record.files["surface.png"] = partial(_pictures, part=part)
    for number, other in enumerate(part.denser, 2):
        record.fits[f"surface_{number}"] = {"faces": len(other.faces), "volume": other.volume * grid.voxel**3}
        record.files[f"surface_{number}.stl"] = partial(write_faces, points=other.points, faces=other.faces, grid=grid)
    if part.deviations is not None and (figures := part.deviation_figures()):
        record.fits["deviation"] = figures
    give_back()
    record.fits["voids"], record.fits["porosity"] = part.voids(), part.porosity(wanted.pores.window)
    if any(
        void["closed"] and max(np.hypot(void["x"], void["y"]), void["diameter"] / 5) < 2 * grid.voxel
        for void in record.fits["voids"]
    ):
        record.warn(
            "a small pore lies on the axis of rotation, where a faulty pixel of the detector would make one too"
        )
    record.files["voids.csv"] = partial(write_table, columns=VOID_COLUMNS, rows=record.fits["voids"])
    give_back()
    if walls := part.wall_figures():
        record.fits["walls"] = walls
    for name, (values, scale) in _maps(part).items():
        record.files[f"{name}.png"] = partial(_map_picture, part=part, values=values, scale=scale)
        colours = partial(_colours, values, grid.voxel, scale)
        record.files[f"{name}.ply"] = partial(
            write_faces, points=skin.points, faces=skin.faces, grid=grid, colours=colours
        )
    give_back()
    if wanted.feature:
        record.fits["features"], record.fits["distances"] = fit_features(part, wanted)
    if rows := judge(record.fits, wanted):
        record.fits["limits"] = rows
        record.files["limits.csv"] = partial(write_table, columns=COLUMNS, rows=rows)


def page_parts(part: Measured, voids: list[dict[str, Any]], span: tuple[float, float]) -> dict[str, Any]:
    """Return the part in three dimensions, and cuts through its voids over a `span` of values, for the page."""
    (patches, mesh), voxel = part.sketch, part.voxels.grid.voxel
    maps = {
        name: (patches.means(values) * voxel, scale.span, scale(np.linspace(*scale.span, 255)))
        for name, (values, scale) in _maps(part).items()
    }

    def cut(void: dict[str, Any]) -> dict[str, Any]:
        images, side = part.cuts(void, CUT_PIXELS)
        return {
            "image": encoded(in_bytes(np.hstack(images)[::-1], span), CUT_BYTES),
            "side": side,
            "count": len(images),
        }

    return {"model": packed_model(mesh, maps), "cuts": [cut(void) for void in voids[:MOST_VOIDS]]}


def _maps(part: Measured) -> dict[str, tuple[np.ndarray, Scale]]:
    """Return the values at the surface's points, in voxels, that it may be coloured by."""
    voxel, maps = part.voxels.grid.voxel, {}
    for name, values in (("deviation", part.deviations), ("thickness", part.thickness)):
        some = np.zeros(0) if values is None else values[:: 1 + len(values) // 500_000]
        if values is not None and len(some := some[np.isfinite(some)]):
            most = max(float(np.quantile(np.abs(some), 0.95)), 2 / 3) * voxel
            maps[name] = values, Scale.of(name, most)
    return maps


def _colours(values: np.ndarray, voxel: float, scale: Scale, run: slice) -> np.ndarray:
    return scale(values[run] * voxel)


def _map_picture(path: Path, part: Measured, values: np.ndarray, scale: Scale) -> None:
    (patches, mesh), voxel = part.sketch, part.voxels.grid.voxel
    map_figure(path, mesh, patches.means(values) * voxel, values[:: 1 + len(values) // 500_000] * voxel, scale)


def _pictures(path: Path, part: Measured) -> None:
    """Draw the part whole, and with the corner toward the eye cut away."""
    (patches, surface), (values, grid), gray = part.sketch, part.thumbnail, part.levels.gray
    unseen = patches.means(((part.skin.air >= 0) & ~part.measured).astype(np.float32)) > 0.5
    title = "whole; purple was not seen" if unseen.any() else "whole"
    panels = [(title, surface, np.where(unseen[:, None], UNSEEN, METAL), 30.0, 30.0)]
    middle = (surface.vertices.min(axis=0) + surface.vertices.max(axis=0)) / 2
    i, j, k = np.round((middle - grid.origin) / grid.voxel).astype(int)
    cut = np.clip((ndimage.gaussian_filter(values, 0.8 * (part.levels.first > 0)) - gray.air) / gray.contrast, 0, 1)
    cut[k:, : j + 1] = cut[:, : j + 1, i:] = 0
    if grid.shape[0] > 1 and (cut > 0.5).any():
        opened = extract_surface(cut, grid, 0.5)
        x, y, z = ((opened.vertices - grid.origin) / grid.voxel).T
        fresh = (y < j + 1) & ((z > k - 1) | (x > i - 1)) & measured(opened, grid)
        panels.append(("cut away", opened, np.where(fresh[:, None], CUT, METAL), 30, 30))
    surface_figure(path, panels)
