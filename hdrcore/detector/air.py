"""Air that does not read 0, as after a flat of another exposure time.

As in TomoPy's `normalize_bg`, the level is taken at the detector's sides. But it counts as air only where it is the
lowest of the scan, the same in most views, and level along the row, which the shadow of a wide part is not.
"""

import numpy as np
from scipy import ndimage

from hdrcore.detector.flux import level_of
from hdrcore.noise import pixel_noise

_LEAST_OFFSET = 0.03  # A tube's output wanders by this much between a flat and a scan.
_SAME_LEVEL = 2 * _LEAST_OFFSET  # So two readings of air may differ by this much, besides their noise.
_STRIP = 0.06  # of the detector's width, at each side
_MOST_RISE = 0.03  # A round part rises by more than this share toward the middle, unless it is six fields wide.
_UNEVEN = 0.25  # Where the beam's own profile may remain, the rise is at most this share of the part's contrast.
_MOST_VIEWS = 0.7  # A wide plate is at its thinnest in fewer of the views than this.
_LEAST_MEASURED = 0.9  # of the pixels taken for air. The others are bounds, which give no level.
_LEAST_STRIPS = 8  # to find a level in
_LEAST_COLUMNS = 32
_LEAST_VIEWS = 4


def find_air_offset(values: np.ndarray, measured: np.ndarray, uneven: bool) -> float:
    """Return what air reads in `[view, row, column]` line integrals; 0 if it is right, or is not plainly seen.

    Blind pixels are NaN, and bounds are not `measured`. With `uneven`, no flat is known to have evened out the beam.
    """
    lit = np.isfinite(values).mean(axis=(0, 1)) > 0.5
    values = values[..., lit]
    measured = measured[..., lit]
    views, _, columns = values.shape
    if columns < _LEAST_COLUMNS or views < _LEAST_VIEWS:
        return 0.0
    # A part may leave air in a narrower strip only.
    widths = {max(4, round(share * columns)) for share in (_STRIP, _STRIP / 3)}
    for width in sorted(widths, reverse=True):
        if offset := _offset_in_strips(values, measured, uneven, width):
            return offset
    return 0.0


def _side_strips(images: np.ndarray, width: int) -> np.ndarray:
    """Return `[view, strip, column]`: both ends of each row, each running from the detector's edge inward."""
    return np.concatenate([images[..., :width], images[..., : -width - 1 : -1]], axis=1)


def _offset_in_strips(values: np.ndarray, measured: np.ndarray, uneven: bool, width: int) -> float:
    """Return what air reads, going by the `width` columns at each side; 0 if they do not plainly show air."""
    strips = _side_strips(values, width)
    means = strips.mean(axis=2)
    if np.isfinite(means).sum() < _LEAST_STRIPS:
        return 0.0
    level = level_of(means[np.isfinite(means)])
    if abs(level) < _LEAST_OFFSET:
        return 0.0

    # Air is the same in most views.
    noise = pixel_noise(strips[means <= level + _LEAST_OFFSET], order=2)
    tolerance = _SAME_LEVEL + 3 * noise / np.sqrt(width)
    in_air = np.abs(means - level) < tolerance
    if in_air.any(axis=1).mean() < _MOST_VIEWS or abs(level) < noise:
        return 0.0
    if _side_strips(measured, width)[in_air].mean() < _LEAST_MEASURED:
        return 0.0

    # Air is the lowest level of the scan, and a part stands above it.
    smooth = ndimage.uniform_filter1d(np.where(np.isfinite(values), values, level), width, axis=2)
    lowest, highest = np.quantile(smooth, [0.01, 0.995])
    contrast = float(highest) - level
    if lowest < level - tolerance or contrast < _SAME_LEVEL + 3 * noise:
        return 0.0

    # Air is level. A rise is what the slope of a strip would add up to by the middle of the detector.
    inward = np.arange(width) - (width - 1) / 2
    rises = strips @ inward / (inward @ inward) * values.shape[2] / 2
    # The pixels' gains are the same in all views, so those do not average them out.
    error = noise / np.sqrt(inward @ inward * in_air.any(axis=0).sum()) * values.shape[2] / 2
    if not _is_level(rises, in_air, _allowed_rise(level, contrast, error, uneven)):
        return 0.0
    rise = float(np.median(rises[in_air]))
    if uneven and rise > _SAME_LEVEL + 3 * error:  # The beam has a profile, so take its typical level.
        return float(np.median(smooth[smooth < level + rise / 2]))
    return level


def _allowed_rise(level: float, contrast: float, error: float, uneven: bool) -> float:
    """Return by how much air may rise from the side to the middle, when the rise is known to within `error`."""
    allowed = _MOST_RISE * abs(level)
    if level < 0 or (uneven and level < contrast / 2):  # No part makes a line integral negative.
        allowed = max(allowed, _UNEVEN * contrast)
    return allowed + min(3 * error, 2 * _MOST_RISE * abs(level))


def _is_level(rises: np.ndarray, in_air: np.ndarray, allowed: float) -> bool:
    """Whether the even and the odd views both find that the strips in air rise by no more than `allowed`."""
    for half in (0, 1):
        rises_in_air = rises[half::2][in_air[half::2]]
        if not len(rises_in_air) or abs(np.median(rises_in_air)) > allowed:
            return False
    return True
