"""The axis of a half-fan scan, from the narrow strip that opposite views share."""

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from hdrcore.frames import Stream
from hdrcore.threads import Workers

_BANDS, _MOST_VIEWS = 32, 360
_REACH = 24  # columns to each side of the axis
_UNKNOWN = 0.5  # degrees; a tilt with a larger error is not determined


def match_overlap(
    stream: Stream,
    angles: np.ndarray,
    views: list[int],
    foot: tuple[float, float],
    aspect: float,
    focal: float,
    tilt: float | None,
    workers: Workers,
) -> tuple[float, float | None, float]:
    """Return the axis's column, its tilt unless that is known, and the tilt's error, from some views of a full turn.

    `foot` is the rough column of the axis, and the row of the source's plane. `focal` is as in `mismatch`. Off that
    plane opposite rays only cross on the axis, but their errors cancel over the turn.
    """
    (_, rows, columns), (column, level), chosen = (
        stream.shape,
        foot,
        np.array(views[:: 1 + len(views) // (_MOST_VIEWS + 1)]),
    )
    room = _REACH + rows // 16
    first, band = max(0, int(column) - room), max(1, rows // (2 * _BANDS))

    def strip(view: int) -> np.ndarray:
        image = stream.read(view).values[: rows // band * band, first : int(column) + room]
        return image.reshape(rows // band, band, -1).mean(axis=1)

    strips = np.array(workers.map(strip, chosen.tolist()))
    # Each point's noise would be least between two pixels, and draw the axis there, if it were not smooth.
    strips = ndimage.gaussian_filter(strips, (0, 1, 0.7), mode="nearest")
    order = np.argsort(angles[chosen] % 360)
    strips, own = strips[order], angles[chosen][order] % 360
    along = (np.linspace(0.05, 0.95, _BANDS)[:, None] * (rows - 1) - level) * aspect
    across = np.linspace(0, min(_REACH, column, columns - 1 - column), 9)[1:]
    turned = (own[:, None, None] + 180 + 2 * np.degrees(np.arctan(across / focal))) % 360
    opposite = np.interp(turned, np.r_[own[-1] - 360, own, own[0] + 360], np.arange(-1, len(own) + 1)) + 1
    strips = np.concatenate([strips[-1:], strips, strips[:1]])

    def misfit(change: np.ndarray) -> np.ndarray:
        angle, sides, inside = np.radians(change[1] if tilt is None else tilt), [], np.ones((_BANDS, len(across)))
        for side, view in ((1, 1 + np.arange(len(own))[:, None, None]), (-1, opposite)):
            x = column + change[0] + along * np.sin(angle) + side * across * np.cos(angle)
            y = level + (along * np.cos(angle) - side * across * np.sin(angle)) / aspect
            inside = inside * np.clip(np.minimum(x, columns - 1 - x) - 0.5, 0, 1)
            points = np.broadcast_arrays(view, (y - (band - 1) / 2) / band, x - first)
            sides.append(ndimage.map_coordinates(strips, points, np.float64, 1, "nearest"))
        return ((sides[0] - sides[1]) * inside / np.sqrt(np.mean(inside**2) + 1e-9)).ravel()

    size = float(np.sqrt(np.mean(misfit(np.zeros(2)) ** 2))) + 1e-30
    fit = least_squares(lambda change: misfit(change) / size, [0.0, 0.0], x_scale=[1, 100 / rows], max_nfev=25)
    # Neighbouring points share their errors, so one in twenty counts.
    error = float(np.sqrt(20 * np.mean(fit.fun**2) / max(np.sum(fit.jac[:, 1] ** 2), 1e-30)))
    if tilt is None and error < _UNKNOWN:
        tilt = round(float(fit.x[1]), 4) if abs(fit.x[1]) > 2 * error else 0.0
    return column + float(fit.x[0]), tilt, error
