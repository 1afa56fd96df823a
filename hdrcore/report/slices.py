"""Slices through volumes, with scales in mm."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.geometry import Grid
from hdrcore.io.volumes import Planes, planes
from hdrcore.report.canvas import figure, plain

_MOST_PIXELS = 700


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
    low, high = np.quantile(values, [0.01, 0.998]).tolist()
    high = high or float(values.max()) or 1.0
    return {"vmin": min(max(low, -0.1 * abs(high)), 0, high), "vmax": high * headroom}


def preview(path: Path, volume: Planes, grid: Grid, unseen: np.ndarray | None = None) -> None:
    """Draw slices at three heights, and both cuts along the axis; of a thin volume, the middle slice alone.

    `unseen` voxels are tinted.
    """
    nz, ny, nx = grid.shape
    places = [(2, nz // 2)] if nz <= 4 else [(2, 3 * nz // 4), (2, nz // 2), (2, nz // 4), (1, ny // 2), (0, nx // 2)]
    images = [volume[index] for normal, index in places if normal == 2]
    if nz > 4:
        images += map(
            np.array, zip(*((plane[ny // 2].copy(), plane[:, nx // 2].copy()) for plane in planes(volume)), strict=True)
        )
    values = np.concatenate([image.ravel()[:: 1 + image.size // 100_000] for image in images])
    limits = window(values, 1.2)
    width, height = (14, 9) if nz > 4 else (9.5, 8)
    with figure(path, width, height, layout=None) as drawn:
        drawn.subplots_adjust(left=0.07, right=0.88, top=0.95, bottom=0.07, wspace=0.25)
        panels = np.ravel(drawn.subplots(*((2, 3) if nz > 4 else (1, 1))))
        for axes, image, (normal, index) in zip(panels, images, places, strict=False):
            across, up = (axis for axis in range(3) if axis != normal)
            shown = show_slice(axes, image, grid, across, up, **limits)
            if unseen is not None and (mask := unseen.take(index, 2 - normal)).any():
                show_slice(axes, np.where(mask[..., None], (0.7, 0.1, 0.9, 0.6), 0), grid, across, up)
                drawn.text(0.5, 0.005, "Purple: not seen by valid rays", ha="center", color="purple")
            axes.set(xlabel=f"{'xyz'[across]} (mm)", ylabel=f"{'xyz'[up]} (mm)")
            axes.set_title(f"{'xyz'[normal]} = {grid.origin[normal] + index * grid.voxel:.3g} mm", y=1)
        if nz > 4:
            counts, edges = np.histogram(values[values != 0], 100, (limits["vmin"], 1.1 * abs(limits["vmax"])))
            panels[-1].stairs(counts, edges, fill=True, color="0.4")
            panels[-1].set(xlabel="attenuation (1/mm)", yticks=[], title="Histogram of these slices")
        drawn.colorbar(shown, drawn.add_axes((0.9, 0.2, 0.015, 0.6)), label="attenuation (1/mm)")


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
    limits = {name: window(slices[name if own_scales else list(slices)[-1]], 1.15) for name in slices}
    limits = {name: {"vmin": 0, "vmax": most} for name in slices} if most else limits
    size = min(4.0, 17 / (len(slices) + 2))
    with figure(path, size * (len(slices) + 2), size * len(heights) + 0.7) as drawn:
        panels = drawn.subplots(len(heights), len(slices) + 1, squeeze=False, width_ratios=[1] * len(slices) + [2])
        for level, (height, (*images, plot)) in enumerate(zip(heights, panels, strict=True)):
            for axes, (name, volume) in zip(images, slices.items(), strict=True):
                show_slice(axes, volume[level], grid, 0, 1, **limits[name])
                axes.tick_params(labelleft=axes is images[0], labelbottom=level == len(heights) - 1)
                axes.set(title="" if level else plain(name), xlabel="x (mm)" * (level == len(heights) - 1))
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
    rows = -(-len(panels) // columns)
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
    """Draw a slice of density, atomic number and their uncertainties, and how the first two go together."""
    solid, labels = maps[1] > 0, ["density (g/cm\u00b3)", "effective atomic number"]
    with figure(path, 16, 9) as drawn:
        panels = drawn.subplot_mosaic("abe;cde")
        for image, name, title in zip(maps, "abcd", [*labels, "its uncertainty", "its uncertainty"], strict=True):
            limits = window(image[solid] if solid.any() else image)
            drawn.colorbar(
                show_slice(panels[name], image, grid, 0, 1, cmap="viridis", **limits), ax=panels[name], shrink=0.8
            )
            panels[name].set(title=title, xlabel="x (mm)", ylabel="y (mm)")
        if solid.any():
            panels["e"].hexbin(maps[1][solid], maps[0][solid], gridsize=80, bins="log", mincnt=1, cmap="Greys")
        panels["e"].set(xlabel=labels[1], ylabel=labels[0], title="The voxels of this slice")
