"""The size and shape of the residual: by view, column, row and exposure, beside what noise and hardening explain."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from hdrcore.coarse.residual import Residual
from hdrcore.coarse.sample import CoarseViews, Sample
from hdrcore.verdict import Check, judged

_UNEXPLAINED = (0.2, 0.4)  # Of the data's edges. Rightly described measured scans leave up to 0.13.
_STANDS_OUT = 3  # times the residual around it
_OWN_ERROR = 0.2  # The share of an edge that voxels may get wrong.
_LOCAL = (0.1, np.inf)  # of the data's usual size, in one view, column or row
_MOVED = (0.15, 0.5)  # The share of the misfit that a shift of each view removes.
_HARMLESS = 0.25  # pixels, RMS. The volume takes up about half of a shift, so the true ones are larger.


def check_size(residual: Residual, sample: Sample, advice: str) -> Check:
    """Judge all that is left."""
    return judged("residual", residual.misfit_beyond_noise(sample.weights), _UNEXPLAINED, advice)


def check_shapes(residual: Residual, coarse: CoarseViews) -> list[Check]:
    """Look for a view, a column or a row that stands out from those around it, and for a part that moved."""
    edges, levels = (residual.edges(residual.left), residual.edges(residual.values)), residual.left * residual.counts
    spread = (residual.values - residual.values.mean()) * residual.counts

    def excess(left: np.ndarray, data: np.ndarray, axes: tuple[int, int]) -> np.ndarray:
        size, own = (np.mean(images**2, axes) for images in (left, data))
        around = ndimage.median_filter(size, 15, mode="reflect")
        return np.sqrt(np.maximum(size - _STANDS_OUT**2 * around - _OWN_ERROR**2 * own, 0) / max(own.mean(), 1e-30))

    views, rows = (np.maximum(excess(*edges, axes), excess(levels, spread, axes)) for axes in ((1, 2), (0, 2)))
    columns, middle = excess(*edges, (0, 1)), coarse.factor // 2
    columns[:4] = columns[-4:] = 0  # What a part that leaves the field does there has a check of its own.
    view, row, column = coarse.views[views.argmax()], rows.argmax() * coarse.factor, columns.argmax() * coarse.factor
    fault = "disagrees with the rest, which makes {}; the detector is faulty there, or the flat is not this scan's"
    return [
        judged("views", views.max(), _LOCAL, f"view {view} disagrees with the rest; look at it, and leave it out"),
        judged("columns", columns.max(), _LOCAL, f"about column {column + middle} " + fault.format("a ring")),
        judged("rows", rows.max(), _LOCAL, f"about row {row + middle} " + fault.format("a false layer")),
        _check_motion(residual, coarse.factor),
    ]


def _check_motion(residual: Residual, factor: int) -> Check:
    figure, pixels = residual.motion()
    pixels *= factor
    advice = f"the views are shifted against each other by {pixels:.2g} pixels RMS or more"
    return judged(
        "motion", figure * (pixels > _HARMLESS), _MOVED, advice + "; fix the part firmly, and let the tube warm up"
    )


def check_exposures(whole: Residual, alone: Mapping[str, Residual]) -> Check:
    """Judge each exposure's own residual, in the pixels that it serves."""
    excess = {name: np.linalg.norm(one.edges(one.left)) for name, one in alone.items()}
    name, size = max(excess, key=lambda name: excess[name]), (np.linalg.norm(whole.edges(whole.values)) + 1e-20)
    figure = np.sqrt(max((excess[name] / size) ** 2 - (2 * whole.misfit) ** 2, 0))
    advice = f"{name} disagrees with the volume where it serves; did the part change? See fusion.png, or leave it out"
    return judged("exposures", figure, (_UNEXPLAINED[0], np.inf), advice)
