"""Drawings of scans with several tables or positions."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hdrcore.frames import Stream, spread
from hdrcore.layouts.seams import Seam
from hdrcore.report.canvas import figure, plain, series_colour

_SINOGRAM_VIEWS = 360


def plan_figure(
    path: Path, near: float, far: float, width: float, circles: Sequence[tuple[float, float, float]]
) -> None:
    """Draw the beam from above, whole and close up, with a numbered circle (x, y, radius) for each table.

    `near` and `far` run from the source to the axis and to the detector, which is `width` wide. All are in mm.
    """
    turn = np.linspace(0, 2 * np.pi, 100)
    xs, ys, radii = np.array(circles).T
    with figure(path, 13, 6) as drawn:
        whole, close = drawn.subplots(1, 2, width_ratios=[1, 3])
        for axes in (whole, close):
            axes.fill([0, -width / 2, width / 2], [-near, far - near, far - near], color="gold", alpha=0.3)
            axes.plot([-width / 2, width / 2], [far - near] * 2, "k", linewidth=3)
            axes.plot(0, -near, "k*")
            for number, (x, y, radius) in enumerate(circles):
                axes.plot(x + radius * np.cos(turn), y + radius * np.sin(turn), series_colour(number), linewidth=1)
            axes.set(aspect="equal", xlabel="x (mm)", ylabel="y (mm)")
        for number, (x, y, _) in enumerate(circles):
            close.text(x, y, str(number + 1), color=series_colour(number), ha="center", va="center")
        reach = 1.05 * max(np.max(np.abs(xs) + radii), width / 2 * near / far)
        depth = max(1.2 * radii.max(), reach / 3)
        close.set(xlim=(-reach, reach), ylim=(ys.min() - depth, depth), title="At the axis")
        whole.set_title("Source, beam and detector")


def segments_figure(path: Path, stream: Stream, marks: Mapping[str, tuple[float, float, float]]) -> None:
    """Draw the middle row's sinogram, with each table's first column, axis and end."""
    count, rows, columns = stream.shape
    views = spread(count, _SINOGRAM_VIEWS)
    sinogram = np.array([stream.read(view).values[rows // 2] for view in views])
    with figure(path, 13, 5.5) as drawn:
        axes = drawn.subplots()
        extent = (-0.5, columns - 0.5, count, 0)
        drawn.colorbar(axes.imshow(sinogram, cmap="gray", aspect="auto", extent=extent), label="line integral")
        for number, (name, (start, axis, stop)) in enumerate(marks.items()):
            axes.vlines([start - 0.5, axis, stop - 0.5], 0, count, series_colour(number), ["-", ":", "-"])
            axes.text(axis, 0, plain(name), ha="center", va="bottom")
        axes.set(xlabel="column", ylabel="view")


def seams_figure(path: Path, before: Sequence[Seam], after: Sequence[Seam], names: Sequence[str]) -> None:
    """Draw, for each seam, the difference of its two sides at mid-height: as stated, and as refined."""
    with figure(path, 3.4 * len(after) + 1.5, 6.5) as drawn:
        drawn.suptitle("Difference between neighbouring strips, along the same rays")
        panels = drawn.subplots(2, len(after), squeeze=False)
        limit = 3 * max(seam.misfit for seam in [*before, *after]) or 1
        for row, when, seams in zip(panels, ("as stated", "refined"), (before, after), strict=True):
            for k, (axes, seam) in enumerate(zip(row, seams, strict=True)):
                columns = np.unique(seam.columns)
                difference = (seam.left - seam.right).reshape(len(seam.left), -1, len(columns))
                extent = (columns[0] - 0.5, columns[-1] + 0.5, len(difference), 0)
                image = difference[:, difference.shape[1] // 2]
                shown = axes.imshow(image, cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto", extent=extent)
                axes.set_title(f"{names[k]} | {names[k + 1]}\n{when}: RMS {seam.misfit:.4f}", fontsize="medium")
                axes.set(xlabel="column", ylabel="sampled view" if k == 0 else "")
        drawn.colorbar(shown, ax=panels, label="line integral")
