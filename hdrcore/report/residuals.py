"""The picture of what a volume leaves unexplained."""

from pathlib import Path

import numpy as np

from hdrcore.coarse.residual import Residual
from hdrcore.coarse.sample import CoarseViews
from hdrcore.report.canvas import figure


def residual_figure(path: Path, residual: Residual, coarse: CoarseViews) -> None:
    """Draw the sinogram of the row with the most structure, its residual, and the residual's size on the detector."""
    left, (_, rows, columns) = residual.left * residual.counts, residual.left.shape
    row, turned = int(np.square(residual.edges(residual.values)).sum(axis=(0, 2)).argmax()), len(coarse.views)
    width, limit = columns * coarse.factor, max(0.25 * float(residual.values[:, row].std()), 1e-9)
    panels: list[tuple] = [
        (f"Data, in row {row * coarse.factor}", residual.values[:, row], turned, {"cmap": "gray"}),
        ("Data less the volume's projections", left[:, row], turned, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}),
    ]
    if rows > 1:
        size = np.sqrt(np.mean(left**2, axis=0))
        panels.append(
            ("Their RMS over the views", size, rows * coarse.factor, {"cmap": "Reds", "vmin": 0, "vmax": limit})
        )
    with figure(path, 5 * len(panels), 4.5, layout=None) as drawn:
        drawn.subplots_adjust(left=0.06, right=0.97, bottom=0.12, top=0.9, wspace=0.25)
        for k, (axes, (title, image, height, style)) in enumerate(
            zip(drawn.subplots(1, len(panels)), panels, strict=True)
        ):
            drawn.colorbar(axes.imshow(image, aspect="auto", extent=(0, width, height, 0), **style))
            axes.set(xlabel="column", ylabel="row" if k == 2 else "sampled view, by angle")
            axes.set_title(title, y=1)
