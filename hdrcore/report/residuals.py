"""The picture of what a volume leaves unexplained."""

from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.coarse.residual import Residual
from hdrcore.coarse.sample import CoarseViews
from hdrcore.report.canvas import figure

_COLOUR_RANGE = 0.25  # The residual that gets the strongest colour, as a share of the sinogram's deviation.


def residual_figure(path: Path, residual: Residual, coarse: CoarseViews) -> None:
    """Draw the sinogram of the row with the most structure, its residual, and the residual's size on the detector."""
    _, rows, columns = residual.left.shape
    unexplained = residual.left * residual.counts
    row = int(np.square(residual.edges(residual.values)).sum(axis=(0, 2)).argmax())
    sinogram = residual.values[:, row]
    limit = max(_COLOUR_RANGE * float(sinogram.std()), 1e-9)

    def show(axes: Any, title: str, image: np.ndarray, ylabel: str, height: int, **style: Any) -> None:
        extent = (0, columns * coarse.factor, height, 0)
        drawn.colorbar(axes.imshow(image, aspect="auto", extent=extent, **style))
        axes.set(xlabel="column", ylabel=ylabel)
        axes.set_title(title, y=1)

    count = 3 if rows > 1 else 2
    with figure(path, 5 * count, 4.5, layout=None) as drawn:
        drawn.subplots_adjust(left=0.06, right=0.97, bottom=0.12, top=0.9, wspace=0.25)
        panels = drawn.subplots(1, count)
        by_view: dict[str, Any] = {"ylabel": "sampled view, by angle", "height": len(coarse.views)}
        show(panels[0], f"Data, in row {row * coarse.factor}", sinogram, **by_view, cmap="gray")
        title = "Data less the volume's projections"
        show(panels[1], title, unexplained[:, row], **by_view, cmap="RdBu_r", vmin=-limit, vmax=limit)
        if rows > 1:
            rms = np.sqrt(np.mean(unexplained**2, axis=0))
            show(
                panels[2], "Their RMS over the views", rms, "row", rows * coarse.factor, cmap="Reds", vmin=0, vmax=limit
            )
