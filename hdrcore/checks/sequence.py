"""Each view beside the next. A part changes about as much in one step as in the steps before and after it."""

import numpy as np
from scipy import ndimage

from hdrcore.noise import MAD
from hdrcore.verdict import Check

_ODD, _USUAL = 0.65, 0.35  # How far from 1 a step's progress lies: a lost view makes it 2, and a repeat 0.
_SIGNIFICANT = 5  # deviations, of the steps around it and of its own fit
_SPOILT = 5  # times the usual change, into a view and back out of it
_AROUND = 21  # steps
_WIDEST = 6.5  # degrees; over a wider step, a view does not change in proportion


def check_sequence(thumbnails: np.ndarray, angles: np.ndarray, shifted: bool) -> Check:
    """Look at all views for one that is missing, doubled or spoilt. Views that were `shifted` are left to jump."""
    steps = np.abs((np.diff(angles) + 180) % 360 - 180)
    images, step = thumbnails.reshape(len(thumbnails), -1).astype(np.float64), float(np.median(steps))
    changes = np.diff(images - images.mean(axis=1, keepdims=True), axis=0)  # The flux may drift.
    sizes, least = np.linalg.norm(changes, axis=1), 1e-5 * np.linalg.norm(images[0]) + 1e-30
    if shifted or len(steps) < 2 * _AROUND or not 0 < step < _WIDEST:
        return Check("sequence", None)
    back = -np.sum(changes[:-1] * changes[1:], axis=1) / (_around(sizes)[1:] + np.median(sizes) / 2 + least) ** 2
    if back.max() > _SPOILT**2:
        advice = f"view {back.argmax() + 1} is unlike its neighbours; look at it, and leave it out"
        return Check("sequence", round(float(np.sqrt(back.max())), 3), "doubtful", advice)
    # How far each step goes the way of the steps around it. Those next to it share its noise, and are left out.
    way = ndimage.convolve1d(changes, np.array([1, 1, 0, 0, 0, 1, 1]) / 4, axis=0, mode="nearest")
    length = np.sum(way**2, axis=1) + least**2
    along = np.sum(changes * way, axis=1) / length
    usual = _around(along)
    excess = along / np.maximum(usual, 0.1) - 1
    beside = np.maximum(np.abs(np.roll(excess, 1)), np.abs(np.roll(excess, -1)))
    even = ndimage.minimum_filter1d(np.abs(steps - step) < 0.2 * step, 7, mode="constant")
    scatter = MAD * np.maximum(_around(np.abs(excess)), np.median(np.abs(excess)))
    # A lost view moves the whole image on. A thin wall that falls between pixels leaves the step's own fit poor.
    # The bands of rows may be alike, as in a fan or a prism, and then err together.
    misfits = ((changes - along[:, None] * way) * way).reshape(len(way), *thumbnails.shape[1:])
    error = np.maximum(np.linalg.norm(misfits, axis=(1, 2)), np.linalg.norm(misfits.sum(axis=1), axis=1)) / length
    scatter = np.maximum(scatter, error / np.maximum(usual, 0.1))
    odd = even & (usual > 0.3) & (np.abs(excess) > np.maximum(_ODD, _SIGNIFICANT * scatter))
    odd &= beside < _USUAL * np.abs(excess)
    view = int(np.argmax(np.abs(excess) * odd))
    if not odd.any():
        return Check("sequence", 0.0)
    lost = round(excess[view])
    advice = f"view {view + 1} repeats view {view}, so the later ones lag {step:.3g} degrees; leave it out"
    if lost > 0:
        advice = (
            f"{lost} {'view is' if lost == 1 else 'views are'} missing after view {view}, so the later ones are "
            f"{lost * step:.3g} degrees further on; list the angles with that gap"
        )
    return Check("sequence", round(float(excess[view]), 3), "doubtful", advice)


def _around(values: np.ndarray) -> np.ndarray:
    return ndimage.median_filter(values, _AROUND, mode="mirror")
