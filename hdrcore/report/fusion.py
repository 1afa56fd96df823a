"""The gray-gain figure, and which exposure served where."""

from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.frames import spread
from hdrcore.fusion.joining import Fused
from hdrcore.fusion.stack import Stack
from hdrcore.report.canvas import figure, plain

_POINTS = 6000  # in each scatter plot
_LEAST_ROWS = 16  # A detector with fewer is shown as a sinogram, and not as a view.
_SINOGRAM_VIEWS = 180
_RED = (1, 0, 0)  # where no exposure served


def fusion_figure(path: Path, stack: Stack) -> None:
    """Draw each pair of neighbours against each other with its fit, and the fusion of one view."""
    with figure(path, max(12, 4.2 * len(stack.links)), 8.5, layout=None) as drawn:
        above, below = drawn.subfigures(2, 1, height_ratios=[4, 4.5])
        above.suptitle(f"Gray gain between neighbours, in counts above dark (method: {stack.method})")
        margins = {"left": 0.07, "right": 0.98, "bottom": 0.13, "top": 0.86, "wspace": 0.25}
        for k, axes in enumerate(above.subplots(1, len(stack.links), squeeze=False, gridspec_kw=margins)[0]):
            _gray_gain(axes, stack, k)
        _served(below, Fused(stack))


def _gray_gain(axes: Any, stack: Stack, k: int) -> None:
    """Draw the counts of exposure `k + 1` against those of exposure `k`, and the curve that links them."""
    dim, bright = stack.levels[k : k + 2]
    link = stack.links[k]
    overlap = link.overlap

    def plot_as_counts(dim_integrals: np.ndarray, bright_integrals: np.ndarray, form: str, **style: Any) -> None:
        axes.plot(dim.air * np.exp(-dim_integrals), bright.air * np.exp(-bright_integrals), form, **style)

    pixels = spread(dim.sample.raw.size, _POINTS)
    counts = [(level.sample.raw - level.sample.of(level.exposure.dark)).ravel()[pixels] for level in (dim, bright)]
    axes.plot(*counts, ".", color="0.7", markersize=2, label="all pixels")
    pixels = spread(len(overlap.dim), _POINTS)
    plot_as_counts(overlap.dim[pixels], overlap.bright[pixels], ".", markersize=2, label="valid in both")
    line_integrals = np.linspace(overlap.dim.min(), overlap.dim.max(), 200)
    plot_as_counts(line_integrals, link.curve(line_integrals), "C3", linewidth=1, label="fit")
    axes.set(xlabel=plain(dim.exposure.name), ylabel=plain(bright.exposure.name))
    axes.set_title(f"slope {link.figures['slope']:.3f}, scatter {link.figures['scatter']:.3f}", size="medium", y=1)
    if k == 0:
        axes.legend(markerscale=4, loc="lower right")


def _served(drawn: Any, fused: Fused) -> None:
    """Draw the fused line integrals beside a map of the exposure that has the largest share in each."""
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    count, rows, _ = fused.shape
    if rows >= _LEAST_ROWS:
        values = fused.read(0).values
        shares = fused.shares(0)
        ylabel = "row"
        aspect = "equal"
    else:
        views = spread(count, _SINOGRAM_VIEWS)
        values = np.array([fused.read(view).values[rows // 2] for view in views])
        shares = np.stack([fused.shares(view)[:, rows // 2] for view in views], axis=1)
        ylabel = "sampled view"
        aspect = "auto"
    colours = colormaps["viridis"](np.linspace(0, 1, len(shares)))[:, :3]
    exposure_map = np.where(shares.max(axis=0)[..., None] > 0, colours[shares.argmax(axis=0)], _RED)
    left, right = drawn.subplots(1, 2, gridspec_kw={"left": 0.07, "right": 0.77, "bottom": 0.12, "top": 0.91})
    drawn.colorbar(left.imshow(values, cmap="gray", aspect=aspect), label="line integral")
    right.imshow(exposure_map, aspect=aspect, interpolation="nearest")
    for axes, title in ((left, "Fused"), (right, "Which exposure served most")):
        axes.set(xlabel="column", ylabel=ylabel)
        axes.set_title(title, y=1)
    names = [plain(level.exposure.name) for level in fused.stack.levels]
    keys = [Patch(color=colour, label=name) for colour, name in zip(colours, names, strict=True)]
    right.legend(handles=[*keys, Patch(color="red", label="none")], loc="center left", bbox_to_anchor=(1.02, 0.5))
