"""The size and shape of the residual: by view, column and row, beside what noise and hardening explain."""

import numpy as np
from scipy import ndimage

from hdrcore.coarse.residual import Residual
from hdrcore.coarse.sample import CoarseViews, Sample
from hdrcore.verdict import Check, judged

_UNEXPLAINED = (0.145, 0.4)  # Of the data's edges. Rightly described measured scans leave up to 0.13.
_STANDS_OUT = 3  # times the residual around it
_OWN_ERROR = 0.2  # The share of an edge that voxels may get wrong.
_LOCAL = (0.1, np.inf)  # of the data's usual size, in one view, column or row
_MOVED = (0.15, 0.5)  # The share of the misfit that a shift of each view removes.
_SHOWS = 0.1  # a misfit; shifts that leave less do no harm, and steep edges feign them
_HARMLESS = 0.25  # pixels, RMS. The volume takes up about half of a shift, so the true ones are larger.


def check_size(residual: Residual, sample: Sample) -> Check:
    """Judge all that is left."""
    advice = (
        "the volume does not explain the views; check the angles and their order, rotate_images, the distances and "
        "`values`, and see residual.png. If the method iterates, run more iterations"
    )
    return judged("residual", residual.misfit_beyond_noise(sample.weights), _UNEXPLAINED, advice)


def check_shapes(residual: Residual, coarse: CoarseViews) -> list[Check]:
    """Look for a view, a column or a row that stands out from those around it."""
    # Beside starved rays, a volume errs by a share of the steep edges there, though those pixels do not count.
    edges = residual.edges(residual.left), np.diff(residual.values)
    levels = residual.left * residual.counts, residual.values - residual.values.mean()
    views = np.maximum(_excess(*edges, (1, 2)), _excess(*levels, (1, 2)))
    rows = np.maximum(_excess(*edges, (0, 2)), _excess(*levels, (0, 2)))
    columns = _excess(*edges, (0, 1))
    columns[:4] = columns[-4:] = 0  # What a part that leaves the field does there has a check of its own.

    view = coarse.views[views.argmax()]
    row = rows.argmax() * coarse.factor + coarse.factor // 2
    column = columns.argmax() * coarse.factor + coarse.factor // 2
    fault = "disagrees with the rest, which makes {}; the detector is faulty there, or the flat is not this scan's"
    return [
        judged("views", views.max(), _LOCAL, f"view {view} disagrees with the rest; look at it, and leave it out"),
        judged("columns", columns.max(), _LOCAL, f"about column {column} " + fault.format("a ring")),
        judged("rows", rows.max(), _LOCAL, f"about row {row} " + fault.format("a false layer")),
    ]


def _excess(left: np.ndarray, data: np.ndarray, axes: tuple[int, int]) -> np.ndarray:
    """Return how far each view, row or column of a residual stands out, as a share of the data's usual size."""
    size = np.mean(left**2, axes)
    own = np.mean(data**2, axes)
    around = ndimage.median_filter(size, 15, mode="reflect")
    return np.sqrt(np.maximum(size - _STANDS_OUT**2 * around - _OWN_ERROR**2 * own, 0) / max(own.mean(), 1e-30))


def check_motion(residual: Residual, factor: int, suspected: bool) -> Check:
    """Judge how much better the views would fit if each were shifted. They were binned by `factor`.

    Unless another check has `suspected` motion, the views must also fit badly.
    """
    motion = residual.motion()
    pixels = motion.pixels * factor
    matters = pixels > _HARMLESS and (suspected or residual.misfit > _SHOWS)
    advice = (
        f"the views are shifted against each other by {pixels:.2g} pixels RMS or more; "
        "fix the part firmly, and let the tube warm up"
    )
    return judged("motion", motion.gain if matters else 0.0, _MOVED, advice)
