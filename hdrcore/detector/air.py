"""Air that does not read 0, as after a flat of another exposure time.

As in TomoPy's `normalize_bg`, the level is taken at the detector's sides. But it counts as air only where it is the
lowest of the scan, the same in most views, and level along the row, which the shadow of a wide part is not.
"""

import numpy as np
from scipy import ndimage

from hdrcore.detector.flux import level_of

_LEAST = 0.03  # A tube's output wanders by this much between a flat and a scan.
_STRIP = 0.06  # of the detector's width, at each side
_LEVEL = 0.03  # A round part rises by more than this share toward the middle, unless it is six fields wide.
_UNEVEN = 0.25  # Where the beam's own profile may remain, the rise is at most this share of the part's contrast.
_MOST_VIEWS = 0.7  # A wide plate is at its thinnest in fewer of the views than this.


def find_air_offset(values: np.ndarray, measured: np.ndarray, uneven: bool) -> float:
    """Return what air reads in `[view, row, column]` line integrals; 0 if it is right, or is not plainly seen.

    Blind pixels are NaN, and bounds are not `measured`. With `uneven`, no flat is known to have evened out the beam.
    """
    lit = np.isfinite(values).mean(axis=(0, 1)) > 0.5
    values, measured = values[..., lit], measured[..., lit]
    views, _, columns = values.shape
    if columns < 32 or views < 4:
        return 0.0
    # A part may leave air in a narrower strip only.
    widths = {max(4, round(share * columns)) for share in (_STRIP, _STRIP / 3)}
    return next(filter(None, (_offset(values, measured, uneven, width) for width in sorted(widths)[::-1])), 0.0)


def _offset(values: np.ndarray, measured: np.ndarray, uneven: bool, width: int) -> float:
    strips, valid = (np.concatenate([x[..., :width], x[..., : -width - 1 : -1]], axis=1) for x in (values, measured))
    means, inward = strips.mean(axis=2), np.arange(width) - (width - 1) / 2
    if np.isfinite(means).sum() < 8:
        return 0.0
    level = level_of(means[np.isfinite(means)])
    if abs(level) < _LEAST:
        return 0.0
    bends = np.abs(np.diff(strips[means <= level + _LEAST], 2))
    noise = float(np.median(bends)) / 1.65 if bends.size else 0.0  # The median of |N(0, 6)| is 1.65.
    near = np.abs(means - level) < 2 * _LEAST + 3 * noise / np.sqrt(width)
    if near.any(axis=1).mean() < _MOST_VIEWS or valid[near].mean() < 0.9 or abs(level) < noise:
        return 0.0
    smooth = ndimage.uniform_filter1d(np.where(np.isfinite(values), values, level), width, axis=2)
    lowest, highest = np.quantile(smooth, [0.01, 0.995])
    contrast = float(highest) - level
    if lowest < level - 2 * _LEAST - 3 * noise / np.sqrt(width) or contrast < 2 * _LEAST + 3 * noise:
        return 0.0
    # What the slope at the sides would add up to by the middle. Both halves of the views must find it small.
    rises = strips @ inward / (inward @ inward) * values.shape[2] / 2
    allowed = _LEVEL * abs(level)
    if level < 0 or (uneven and level < contrast / 2):  # No part makes a line integral negative.
        allowed = max(allowed, _UNEVEN * contrast)
    for half in (0, 1):
        some = rises[half::2][near[half::2]]
        if not len(some):
            return 0.0
        # The pixels' gains are the same in all views, so those do not average them out.
        error = noise / np.sqrt(inward @ inward * near.any(axis=0).sum()) * values.shape[2] / 2
        if abs(np.median(some)) > allowed + min(3 * error, 2 * _LEVEL * abs(level)):
            return 0.0
    rise = max(float(np.median(rises[near])), 0.0) if uneven else 0.0
    return float(np.median(smooth[smooth < level + rise / 2])) if rise > 2 * _LEAST + 3 * error else level
