"""The centre of rotation and tilt of a half-fan scan (a displaced detector), from the strip that opposite views share.

Off the plane of the source, opposite rays only cross on the axis. But their errors cancel over a full turn.
"""

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from hdrcore.alignment.mean_view import SIGNIFICANT_TILT
from hdrcore.frames import Stream
from hdrcore.threads import Workers

_HEIGHTS = 32  # along the axis, at which its two sides are compared
_MOST_VIEWS = 360  # whose strips are held
_REACH = 24  # columns to each side of the axis
_CORRELATED_POINTS = 20  # Neighbouring points share their errors, so only one in so many counts.
_MOST_TILT_ERROR = 0.5  # degrees; a tilt with a larger error is not determined


def match_overlap(
    stream: Stream,
    angles: np.ndarray,
    views: list[int],
    start: tuple[float, float],
    aspect: float,
    focal_length: float,
    tilt: float | None,
    workers: Workers,
) -> tuple[float, float | None, float]:
    """Return the axis's column, its tilt unless that is known, and the tilt's error, from some views of a full turn.

    `start` is the rough column of the axis, and the row of the source's plane. `aspect` is a pixel's height over its
    width. `focal_length` is in columns, and negative for the reverse sense of rotation. Angles are in degrees.
    """
    _, rows, columns = stream.shape
    column, source_row = start
    stride = 1 + len(views) // (_MOST_VIEWS + 1)
    chosen = np.array(views[::stride])

    half_width = _REACH + rows // 16  # with room for a tilt
    strip_columns = slice(max(0, int(column) - half_width), int(column) + half_width)
    row_binning = max(1, rows // (2 * _HEIGHTS))
    strips = _read_strips(stream, chosen, strip_columns, row_binning, workers)

    # The strips are put in order round the turn, with one more at each end to interpolate across 0 degrees.
    strip_angles = angles[chosen] % 360
    order = np.argsort(strip_angles)
    strips = strips[np.r_[order[-1], order, order[0]]]

    along = (np.linspace(0.05, 0.95, _HEIGHTS)[:, None] * (rows - 1) - source_row) * aspect
    across = np.linspace(0, min(_REACH, column, columns - 1 - column), 9)[1:]
    direct_views = 1 + np.arange(len(chosen))[:, None, None]
    opposite_views = 1 + _opposite_views(strip_angles[order], across, focal_length)

    def differences(change: np.ndarray) -> np.ndarray:
        """Return each ray less its opposite, for a shift of the axis in columns and a tilt."""
        angle = np.radians(change[1] if tilt is None else tilt)
        sides = []
        on_detector = np.ones((_HEIGHTS, len(across)))
        for side, view in ((1, direct_views), (-1, opposite_views)):
            x = column + change[0] + along * np.sin(angle) + side * across * np.cos(angle)
            y = source_row + (along * np.cos(angle) - side * across * np.sin(angle)) / aspect
            on_detector = on_detector * np.clip(np.minimum(x, columns - 1 - x) - 0.5, 0, 1)
            points = np.broadcast_arrays(view, (y - (row_binning - 1) / 2) / row_binning, x - strip_columns.start)
            sides.append(ndimage.map_coordinates(strips, points, np.float64, order=1, mode="nearest"))
        return ((sides[0] - sides[1]) * on_detector / np.sqrt(np.mean(on_detector**2) + 1e-9)).ravel()

    rms = float(np.sqrt(np.mean(differences(np.zeros(2)) ** 2))) + 1e-30
    fit = least_squares(lambda change: differences(change) / rms, [0.0, 0.0], x_scale=[1, 100 / rows], max_nfev=25)
    shift, fitted_tilt = fit.x.tolist()
    curvature = max(np.sum(fit.jac[:, 1] ** 2), 1e-30)
    tilt_error = float(np.sqrt(_CORRELATED_POINTS * np.mean(fit.fun**2) / curvature))
    if tilt is None and tilt_error < _MOST_TILT_ERROR:
        tilt = round(fitted_tilt, 4) if abs(fitted_tilt) > SIGNIFICANT_TILT * tilt_error else 0.0
    return column + shift, tilt, tilt_error


def _read_strips(stream: Stream, views: np.ndarray, columns: slice, row_binning: int, workers: Workers) -> np.ndarray:
    """Return some columns of some views, as smooth `[view, binned row, column]`."""
    binned_rows = stream.shape[1] // row_binning

    def read(view: int) -> np.ndarray:
        strip = stream.read(view).values[: binned_rows * row_binning, columns]
        return strip.reshape(binned_rows, row_binning, -1).mean(axis=1)

    strips = np.array(workers.map(read, views.tolist()))
    # Each point's noise would be least between two pixels, and draw the axis there, if it were not smooth.
    return ndimage.gaussian_filter(strips, (0, 1, 0.7), mode="nearest")


def _opposite_views(angles: np.ndarray, across: np.ndarray, focal_length: float) -> np.ndarray:
    """Return `[view, 1, point]`: the fractional view that holds the opposite of the ray so far `across` the axis.

    `angles` rise from 0 to 360 degrees. View -1 is the last one, and the view after the last is the first.
    """
    fan_angles = np.degrees(np.arctan(across / focal_length))
    opposite_angles = (angles[:, None, None] + 180 + 2 * fan_angles) % 360
    wrapped = np.r_[angles[-1] - 360, angles, angles[0] + 360]
    return np.interp(opposite_angles, wrapped, np.arange(-1, len(angles) + 1))
