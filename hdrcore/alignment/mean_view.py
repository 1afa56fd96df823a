"""The tilt of the rotation axis, from the mean of all views of a full turn.

That mean is the projection of a body of revolution, so it mirrors about the axis even in a cone beam.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import OptimizeResult, least_squares

from hdrcore.alignment.opposite_rays import INTERPOLATION_ERROR, MOST_MISMATCH, match_opposites

SIGNIFICANT_TILT = 2
"""A tilt within so many standard errors of 0 is taken to be 0."""

_LEAST_POINTS = 3  # to each side of the axis; fewer have no slopes to compare
_MOST_TILT = 15  # degrees; a fit that ends beyond this is taken to have failed
_VISIBLE_SHIFT = 0.1  # pixels at the detector's edge; a tilt that moves a shadow less is taken to be 0
_MOST_ERROR_OF_NO_TILT = 0.25  # degrees; with a larger error, a tilt that does not show is unknown, and not 0
_CORRELATION = 2  # a factor on the standard errors, as neighbouring residuals are not independent


class AxisLine(NamedTuple):
    """The axis's column in the plane of the source, and its tilt in degrees. What is not determined is None."""

    column: float | None
    tilt: float | None
    column_error: float = 0.0
    tilt_error: float = 0.0


def match_mirror(
    mean_view: np.ndarray, aspect: float, source_row: float, column: float | None, tilt: float | None
) -> AxisLine:
    """Return the line about which a `[row, column]` mean view is symmetric.

    `aspect` is a pixel's height over its width. The search starts at `column`, if given. A known `tilt` is kept.
    """
    rows, columns = mean_view.shape
    not_found = AxisLine(None, tilt)
    if np.ptp(mean_view) == 0:
        return not_found
    if column is None:
        column = _rough_column(mean_view)

    line = np.array([column, tilt or 0.0])
    wide_blur = max(2.0, columns / 40)
    fine_blur = max(1.0, columns / 400)
    for blur in (wide_blur, fine_blur):
        short_side = min(line[0], columns - 1 - line[0]) - 1
        across = np.arange(0, short_side, max(blur, short_side / 100))
        if len(across) < _LEAST_POINTS:
            return not_found
        fit = _fit_mirror(mean_view, blur, aspect, source_row, across, line, free_tilt=tilt is None)
        line = line + fit.x

    fitted_column, fitted_tilt = line.tolist()
    misfit = float(np.mean(fit.fun**2))
    if misfit > MOST_MISMATCH or abs(fitted_tilt) > _MOST_TILT:
        return not_found

    curvatures = np.maximum(np.sum(fit.jac**2, axis=0), 1e-30)
    column_error, tilt_error = (_CORRELATION * np.sqrt(misfit / curvatures)).tolist()
    half_size = max(rows, columns) / 2
    if tilt is None:
        tilt = _significant_tilt(fitted_tilt, tilt_error, half_size)
    column_error = math.hypot(column_error, INTERPOLATION_ERROR)
    tilt_error = math.hypot(tilt_error, np.degrees(INTERPOLATION_ERROR / half_size))
    return AxisLine(fitted_column, tilt, column_error, tilt_error)


def _rough_column(mean_view: np.ndarray) -> float:
    """Return the column about which the mean of all rows is symmetric, or else the detector's middle."""
    # A body of revolution in a parallel beam has the same profile at every angle.
    profile = mean_view.mean(axis=0, dtype=np.float64)
    sinogram = np.repeat(profile[:, None], 8, axis=1)
    return match_opposites(sinogram, np.inf).column or (len(profile) - 1) / 2


def _significant_tilt(tilt: float, error: float, half_size: float) -> float | None:
    """Return a fitted tilt if it shows, 0 if there is plainly none, and None if the data cannot tell."""
    shift_at_edge = abs(np.radians(tilt)) * half_size
    if shift_at_edge > _VISIBLE_SHIFT and abs(tilt) > SIGNIFICANT_TILT * error:
        return round(tilt, 4)
    if error < _MOST_ERROR_OF_NO_TILT:
        return 0.0
    return None


def _fit_mirror(
    mean_view: np.ndarray,
    blur: float,
    aspect: float,
    source_row: float,
    across: np.ndarray,
    line: np.ndarray,
    free_tilt: bool,
) -> OptimizeResult:
    """Fit the change to a `line`, (column, tilt), at which the slopes `across` it are the same on both sides."""
    rows = len(mean_view)
    binning = max(1, int(blur / 1.5))
    padded = np.pad(mean_view, [(0, -size % binning) for size in mean_view.shape], mode="edge")
    binned = padded.reshape(len(padded) // binning, binning, -1, binning).mean(axis=(1, 3))
    smooth = ndimage.gaussian_filter(binned, blur / binning, mode="nearest")
    sampled_rows = np.linspace(0.04, 0.96, min(rows, 64))[:, None] * (rows - 1)
    along = (sampled_rows - source_row) * aspect

    def slopes(change: Sequence[float], side: int) -> np.ndarray:
        angle = np.radians(line[1] + change[1] if free_tilt else line[1])
        x = line[0] + change[0] + along * np.sin(angle) + side * across * np.cos(angle)
        y = source_row + (along * np.cos(angle) - side * across * np.sin(angle)) / aspect
        points = (np.array([y, x]) - (binning - 1) / 2) / binning
        return np.diff(ndimage.map_coordinates(smooth, points, np.float64, order=1, mode="nearest")).ravel()

    no_change = [0.0, 0.0]
    rms_slope = np.sqrt(np.mean(slopes(no_change, 1) ** 2 + slopes(no_change, -1) ** 2)) + 1e-30

    def asymmetry(change: Sequence[float]) -> np.ndarray:
        return (slopes(change, 1) - slopes(change, -1)) / rms_slope

    return least_squares(
        asymmetry, no_change, loss="soft_l1", f_scale=0.3, x_scale=[1, 100 / rows], xtol=1e-4, ftol=1e-5, max_nfev=30
    )
