"""Slices through volumes, with scales in mm."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.geometry import Grid
from hdrcore.io.volumes import Planes, planes
from hdrcore.report.canvas import figure, plain

THIN = 4
"""A volume with no more slices than this is not cut along the axis."""

_MOST_PIXELS = 700  # A slice that is several times as wide is binned before it is drawn.
_SAMPLED_PIXELS = 100_000  # of each slice, for the gray window and the histogram
_WINDOW_QUANTILES = (0.01, 0.998)
_BELOW_ZERO = 0.1  # The most that a gray window reaches below zero, as a share of its top.
_PURPLE = (0.7, 0.1, 0.9, 0.6)


def show_slice(axes: Any, image: np.ndarray, grid: Grid, across: int, up: int, **style: Any) -> Any:
    """Draw a slice whose columns and rows run along the axes numbered `across` and `up` (x is 0)."""
    low = grid.origin - grid.voxel / 2
    high = low + np.array(grid.shape[::-1]) * grid.voxel
    extent = (low[across], high[across], low[up], high[up])
    step = max(1, max(image.shape[:2]) // _MOST_PIXELS)
    if step > 1:  # Drawing takes many times an image's memory, and shows no more than this.
        rows, columns = (max(1, size // step) for size in image.shape[:2])
        image = image[: rows * step, : columns * step]
        image = image.reshape(rows, len(image) // rows, columns, -1, *image.shape[2:]).mean(axis=(1, 3))
    return axes.imshow(image, origin="lower", extent=extent, **{"cmap": "gray", **style})


def window(values: np.ndarray, headroom: float = 1.0) -> dict[str, float]:
    """Return gray limits that a few extreme voxels do not set."""
    low, high = np.quantile(values, _WINDOW_QUANTILES).tolist()
    high = high or float(values.max()) or 1.0
    return {"vmin": min(max(low, -_BELOW_ZERO * abs(high)), 0, high), "vmax": high * headroom}


def preview(path: Path, volume: Planes, grid: Grid, unseen: np.ndarray | None = None) -> None:
    """Draw slices at three heights, and both cuts along the axis; of a thin volume, the middle slice alone.

    `unseen` voxels are tinted.
    """
    thin = grid.shape[0] <= THIN
    cuts = _preview_cuts(volume, grid)
    values = np.concatenate([image.ravel()[:: 1 + image.size // _SAMPLED_PIXELS] for _, _, image in cuts])
    limits = window(values, 1.2)
    width, height = (9.5, 8) if thin else (14, 9)
    with figure(path, width, height, layout=None) as drawn:
        drawn.subplots_adjust(left=0.07, right=0.88, top=0.95, bottom=0.07, wspace=0.25)
        panels = [drawn.subplots()] if thin else drawn.subplots(2, 3).ravel()
        for axes, (normal, index, image) in zip(panels, cuts, strict=False):
            across, up = (axis for axis in range(3) if axis != normal)
            shown = show_slice(axes, image, grid, across, up, **limits)
            if unseen is not None and (mask := unseen.take(index, 2 - normal)).any():
                show_slice(axes, np.where(mask[..., None], _PURPLE, 0), grid, across, up)
                drawn.text(0.5, 0.005, "Purple: not seen by valid rays", ha="center", color="purple")
            axes.set(xlabel=f"{'xyz'[across]} (mm)", ylabel=f"{'xyz'[up]} (mm)")
            axes.set_title(f"{'xyz'[normal]} = {grid.origin[normal] + index * grid.voxel:.3g} mm", y=1)
        if not thin:
            counts, edges = np.histogram(values[values != 0], 100, (limits["vmin"], 1.1 * abs(limits["vmax"])))
            panels[-1].stairs(counts, edges, fill=True, color="0.4")
            panels[-1].set(xlabel="attenuation (1/mm)", yticks=[], title="Histogram of these slices")
        drawn.colorbar(shown, drawn.add_axes((0.9, 0.2, 0.015, 0.6)), label="attenuation (1/mm)")


def _preview_cuts(volume: Planes, grid: Grid) -> list[tuple[int, int, np.ndarray]]:
    """Return each cut of a preview: the axis that is normal to it (x is 0), its index along that, and its image."""
    nz, ny, nx = grid.shape
    if nz <= THIN:
        return [(2, nz // 2, volume[nz // 2])]
    level_cuts = [(2, z, volume[z]) for z in (3 * nz // 4, nz // 2, nz // 4)]
    middle_rows = []
    middle_columns = []
    for plane in planes(volume):
        middle_rows.append(plane[ny // 2].copy())  # A copy lets the plane be freed.
        middle_columns.append(plane[:, nx // 2].copy())
    return [*level_cuts, (1, ny // 2, np.array(middle_rows)), (0, nx // 2, np.array(middle_columns))]


def comparison(
    path: Path,
    slices: Mapping[str, np.ndarray],
    grid: Grid,
    heights: Sequence[float],
    profiles: Sequence[str],
    at_y: float = 0.0,
    own_scales: bool = False,
    most: float | None = None,
) -> None:
    """Draw `[height, y, x]` slices of several volumes side by side, and those named in `profiles` along x.

    Without `own_scales`, all share the gray scale of the last volume. It may be cut off at `most`.
    """
    _, y, x = (axis.ravel() for axis in grid.coordinates())
    row = int(np.abs(y - at_y).argmin())
    limits: dict[str, dict[str, float]]
    if most:
        limits = {name: {"vmin": 0, "vmax": most} for name in slices}
    elif own_scales:
        limits = {name: window(volume, 1.15) for name, volume in slices.items()}
    else:
        limits = dict.fromkeys(slices, window(list(slices.values())[-1], 1.15))
    size = min(4.0, 17 / (len(slices) + 2))
    with figure(path, size * (len(slices) + 2), size * len(heights) + 0.7) as drawn:
        panels = drawn.subplots(len(heights), len(slices) + 1, squeeze=False, width_ratios=[1] * len(slices) + [2])
        for level, (height, (*images, plot)) in enumerate(zip(heights, panels, strict=True)):
            at_bottom = level == len(heights) - 1
            for axes, (name, volume) in zip(images, slices.items(), strict=True):
                show_slice(axes, volume[level], grid, 0, 1, **limits[name])
                axes.tick_params(labelleft=axes is images[0], labelbottom=at_bottom)
                axes.set(title="" if level else plain(name), xlabel="x (mm)" if at_bottom else "")
            images[0].set_ylabel(f"y (mm) at z = {height:g} mm")
            images[-1].axhline(y[row], color="C1", linewidth=0.6)
            for name in profiles:
                plot.plot(x, slices[name][level, row], linewidth=1, label=plain(name))
            plot.set(ylabel="1/mm", xlim=(x[0], x[-1]), ylim=(None, most))
        panels[0, -1].set_title("along the line")
        panels[-1, -1].set_xlabel("x (mm)")
        drawn.legend(*panels[0, -1].get_legend_handles_labels(), loc="outside right center", fontsize="small")


def gallery(
    path: Path,
    panels: Mapping[str, tuple[np.ndarray, Grid]],
    columns: int,
    label: str = "attenuation (1/mm)",
    **limits: float,
) -> None:
    """Draw titled `[y, x]` slices, each on its own grid, with one gray scale."""
    rows = math.ceil(len(panels) / columns)
    limits = limits or window(np.concatenate([image.ravel() for image, _ in panels.values()]))
    height, width = next(iter(panels.values()))[0].shape
    with figure(path, 16, rows * (13 / columns * height / width + 0.8)) as drawn:
        cells = drawn.subplots(rows, columns, squeeze=False).ravel()
        for axes, (title, (image, grid)) in zip(cells, panels.items(), strict=False):
            shown = show_slice(axes, image, grid, 0, 1, **limits)
            axes.set(title=plain(title), xlabel="x (mm)", ylabel="y (mm)")
        for axes in cells[len(panels) :]:
            axes.set_axis_off()
        drawn.colorbar(shown, ax=cells, label=label, shrink=0.8)


def maps_figure(path: Path, maps: np.ndarray, grid: Grid) -> None:
    """Draw a slice of the dual energy maps: density, atomic number and their uncertainties, with a joint histogram."""
    density, atomic_number = maps[:2]
    solid = atomic_number > 0
    labels = ["density (g/cm\u00b3)", "effective atomic number"]
    with figure(path, 16, 9) as drawn:
        panels = drawn.subplot_mosaic("abe;cde")
        for image, name, title in zip(maps, "abcd", [*labels, "its uncertainty", "its uncertainty"], strict=True):
            limits = window(image[solid] if solid.any() else image)
            shown = show_slice(panels[name], image, grid, 0, 1, cmap="viridis", **limits)
            drawn.colorbar(shown, ax=panels[name], shrink=0.8)
            panels[name].set(title=title, xlabel="x (mm)", ylabel="y (mm)")
        if solid.any():
            panels["e"].hexbin(atomic_number[solid], density[solid], gridsize=80, bins="log", mincnt=1, cmap="Greys")
        panels["e"].set(xlabel=labels[1], ylabel=labels[0], title="The voxels of this slice")
