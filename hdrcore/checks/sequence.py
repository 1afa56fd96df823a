"""Each view beside the next. A part changes about as much in one step as in the steps before and after it."""

import numpy as np
from scipy import ndimage

from hdrcore.noise import MAD
from hdrcore.verdict import Check

_LEAST_EXCESS = 0.65  # How far from 1 a step's progress must lie: a lost view makes it 2, and a repeat 0.
_MOST_BESIDE = 0.35  # Of that excess, in the steps next to it: a lost or repeated view upsets one step only.
_LEAST_PROGRESS = 0.3  # Where the steps follow each other's direction less than this, none is judged.
_EVEN = 0.2  # Of the median step in angle. Near a step that differs by more, none is judged.
_SIGNIFICANT = 5  # deviations, of the steps around it and of its own fit
_SPOILT = 5  # times the usual change, into a view and back out of it
_AROUND = 21  # steps
_WIDEST = 6.5  # degrees; over a wider step, a view does not change in proportion


def check_sequence(thumbnails: np.ndarray, angles: np.ndarray, shifted: bool) -> Check:
    """Look at all views for one that is missing, doubled or spoilt. Views that were `shifted` are left to jump.

    `thumbnails` are `[view, band of rows, column]`, and `angles` are in degrees.
    """
    steps = np.abs((np.diff(angles) + 180) % 360 - 180)
    step = float(np.median(steps)) if len(steps) else 0.0
    images = thumbnails.reshape(len(thumbnails), -1).astype(np.float64)
    changes = np.diff(images - images.mean(axis=1, keepdims=True), axis=0)  # The flux may drift.
    least_change = 1e-5 * np.linalg.norm(images[0]) + 1e-30
    if shifted or len(steps) < 2 * _AROUND or not 0 < step < _WIDEST:
        return Check("sequence", None)

    reversals = _reversals(changes, least_change)
    if reversals.max() > _SPOILT**2:
        advice = f"view {reversals.argmax() + 1} is unlike its neighbours; look at it, and leave it out"
        return Check("sequence", round(float(np.sqrt(reversals.max())), 3), "doubtful", advice)

    excess, suspect = _excess_progress(changes, least_change, thumbnails.shape[1:])
    suspect &= ndimage.minimum_filter1d(np.abs(steps - step) < _EVEN * step, 7, mode="constant")
    if not suspect.any():
        return Check("sequence", 0.0)
    view = int(np.argmax(np.abs(excess) * suspect))
    return Check("sequence", round(float(excess[view]), 3), "doubtful", _advice(view, round(excess[view]), step))


def _reversals(changes: np.ndarray, least_change: float) -> np.ndarray:
    """Return how much of each `[step, pixel]` change the next one undoes, in squares of the typical change."""
    sizes = np.linalg.norm(changes, axis=1)
    typical_size = _running_median(sizes)[1:] + np.median(sizes) / 2 + least_change
    return -np.sum(changes[:-1] * changes[1:], axis=1) / typical_size**2


def _excess_progress(changes: np.ndarray, least_change: float, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return by how many steps each step goes further than those around it, and where that stands out.

    `changes` are `[step, pixel]`, of thumbnails of a `shape`.
    """
    # How far each step goes in the direction of the steps around it. Those next to it share its noise, so are left out.
    direction = ndimage.convolve1d(changes, np.array([1, 1, 0, 0, 0, 1, 1]) / 4, axis=0, mode="nearest")
    squared_length = np.sum(direction**2, axis=1) + least_change**2
    progress = np.sum(changes * direction, axis=1) / squared_length
    typical_progress = _running_median(progress)
    one_step = np.maximum(typical_progress, 0.1)
    excess = progress / one_step - 1
    size = np.abs(excess)

    # A lost view moves the whole image on. A thin wall that falls between pixels leaves the step's own fit poor.
    # The bands of rows may be alike, as in a fan or a prism, and then err together.
    misfits = ((changes - progress[:, None] * direction) * direction).reshape(len(direction), *shape)
    fit_error = np.maximum(np.linalg.norm(misfits, axis=(1, 2)), np.linalg.norm(misfits.sum(axis=1), axis=1))
    deviation = MAD * np.maximum(_running_median(size), np.median(size))
    deviation = np.maximum(deviation, fit_error / squared_length / one_step)

    significant = size > np.maximum(_LEAST_EXCESS, _SIGNIFICANT * deviation)
    isolated = np.maximum(np.roll(size, 1), np.roll(size, -1)) < _MOST_BESIDE * size
    return excess, (typical_progress > _LEAST_PROGRESS) & significant & isolated


def _advice(view: int, lost: int, step: float) -> str:
    """Return what to do about the views that are `lost` after one; or, if none is, about its repeat."""
    if lost > 0:
        return (
            f"{lost} {'view is' if lost == 1 else 'views are'} missing after view {view}, so the later ones are "
            f"{lost * step:.3g} degrees further on; list the angles with that gap"
        )
    return f"view {view + 1} repeats view {view}, so the later ones lag {step:.3g} degrees; leave it out"


def _running_median(values: np.ndarray) -> np.ndarray:
    return ndimage.median_filter(values, _AROUND, mode="mirror")
