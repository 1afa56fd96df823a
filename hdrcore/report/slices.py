"""Slices through volumes, with scales in mm."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.geometry import Grid
from hdrcore.report.canvas import figure, plain


def show_slice(axes: Any, image: np.ndarray, grid: Grid, across: int, up: int, **style: Any) -> Any:
    """Draw a slice whose columns and rows run along the axes numbered `across` and `up` (x is 0)."""
    low = grid.origin - grid.voxel / 2
    high = low + np.array(grid.shape[::-1]) * grid.voxel
    extent = (low[across], high[across], low[up], high[up])
    return axes.imshow(image, origin="lower", extent=extent, **{"cmap": "gray", **style})


def window(*images: np.ndarray) -> dict[str, float]:
    """Return gray limits that a few extreme voxels do not set."""
    values = np.concatenate([image.ravel() for image in images])
    high = float(np.quantile(values, 0.998)) or float(values.max()) or 1.0
    return {"vmin": min(max(float(np.quantile(values, 0.01)), -0.1 * abs(high)), 0, high), "vmax": high}


def preview(path: Path, volume: np.ndarray, grid: Grid) -> None:
    """Draw the three central slices; of a thin volume, the middle slice alone."""
    nz, ny, nx = grid.shape
    cuts = [(volume[nz // 2], 0, 1, 2, nz // 2)]
    if nz > 4:
        cuts += [(volume[:, ny // 2], 0, 2, 1, ny // 2), (volume[:, :, nx // 2], 1, 2, 0, nx // 2)]
    limits = window(*(cut[0] for cut in cuts))
    with figure(path, *((15, 5) if nz > 4 else (9.5, 8)), layout=None) as drawn:
        drawn.subplots_adjust(left=0.05 if nz > 4 else 0.09, right=0.9 if nz > 4 else 0.85, top=0.93)
        panels = drawn.subplots(1, len(cuts), squeeze=False)[0]
        for axes, (image, across, up, normal, index) in zip(panels, cuts, strict=True):
            shown = show_slice(axes, image, grid, across, up, **limits)
            at = grid.origin[normal] + index * grid.voxel
            axes.set(xlabel=f"{'xyz'[across]} (mm)", ylabel=f"{'xyz'[up]} (mm)")
            axes.set_title(f"{'xyz'[normal]} = {at:.3g} mm", y=1)
        drawn.colorbar(shown, drawn.add_axes((0.92, 0.15, 0.012, 0.7) if nz > 4 else (0.87, 0.15, 0.02, 0.7)), label="attenuation (1/mm)")


def comparison(
    path: Path,
    slices: Mapping[str, np.ndarray],
    grid: Grid,
    heights: Sequence[float],
    profiles: Sequence[str],
    at_y: float = 0.0,
) -> None:
    """Draw `[height, y, x]` slices of several volumes side by side, and those named in `profiles` along x.

    All share the gray scale of the last volume.
    """
    _, y, x = (axis.ravel() for axis in grid.coordinates())
    row, limits = int(np.abs(y - at_y).argmin()), window(list(slices.values())[-1])
    limits["vmax"] *= 1.25
    size = min(4.0, 17 / (len(slices) + 2))
    with figure(path, size * (len(slices) + 2), size * len(heights) + 0.7) as drawn:
        panels = drawn.subplots(len(heights), len(slices) + 1, squeeze=False, width_ratios=[1] * len(slices) + [2])
        for level, (height, (*images, plot)) in enumerate(zip(heights, panels, strict=True)):
            for axes, (name, volume) in zip(images, slices.items(), strict=True):
                show_slice(axes, volume[level], grid, 0, 1, **limits)
                axes.tick_params(labelleft=axes is images[0], labelbottom=level == len(heights) - 1)
                axes.set(title="" if level else plain(name), xlabel="x (mm)" * (level == len(heights) - 1))
            images[0].set_ylabel(f"y (mm) at z = {height:g} mm")
            images[-1].axhline(y[row], color="C1", linewidth=0.6)
            for name in profiles:
                plot.plot(x, slices[name][level, row], linewidth=1, label=plain(name))
            plot.set(ylabel="1/mm", xlim=(x[0], x[-1]))
        panels[0, -1].set_title("along the line")
        panels[-1, -1].set_xlabel("x (mm)")
        drawn.legend(*panels[0, -1].get_legend_handles_labels(), loc="outside right center", fontsize="small")
