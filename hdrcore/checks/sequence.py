"""Each view beside the next. A part changes about as much in one step as in the steps before and after it."""

import numpy as np
from scipy import ndimage

from hdrcore.checks.verdict import Check
from hdrcore.preprocess.levels import MAD

_DOUBLED, _MISSING, _SPOILT = 0.45, 1.6, 4.0  # times the usual change; a lost view makes it 2, and a repeat 0
_SIGNIFICANT = 7  # deviations of that ratio's logarithm, in the rest of the scan
_AROUND = 7  # steps


def check_sequence(thumbnails: np.ndarray, angles: np.ndarray, shifted: bool) -> Check:
    """Look at all views for one that is missing, doubled or spoilt. Views that were `shifted` are left to jump."""
    steps = np.abs((np.diff(angles) + 180) % 360 - 180)
    images = thumbnails.reshape(len(thumbnails), -1).astype(np.float64)
    changes = np.diff(images - images.mean(axis=1, keepdims=True), axis=0)  # The flux may drift.
    # Only a small step changes the view in proportion, and not at all where the angles repeat themselves.
    even = np.flatnonzero((steps > 0) & (np.abs(steps - np.median(steps)) < 0.2 * np.median(steps)))
    size = np.linalg.norm(changes, axis=1)[even]
    if (
        shifted
        or len(even) < 3 * _AROUND
        or np.median(steps) > 10
        or np.median(size) < 1e-5 * np.linalg.norm(images[0])
    ):
        return Check("sequence", None)
    ratios = size / (ndimage.median_filter(size, _AROUND, mode="mirror") + 0.1 * np.median(size)) * 1.1
    # The running median hides the scatter of a smooth run of changes, so the scatter is that of neighbours.
    logs = np.log(np.maximum(ratios, 1e-3))
    scatter = MAD * np.median(np.abs(np.diff(np.log(size + 0.1 * np.median(size)))))
    odd = (np.abs(logs) > _SIGNIFICANT * scatter) & ((ratios < _DOUBLED) | (ratios > _MISSING)) & ~_stalls(size)
    at = int(np.argmax(np.abs(logs) * odd)) if odd.any() else int(np.abs(logs).argmax())
    view, ratio, step = int(even[at]), round(float(ratios[at]), 3), float(np.median(steps))
    if not odd.any():
        return Check("sequence", ratio)
    pair = [k for k in (at - 1, at + 1) if 0 <= k < len(ratios) and ratios[k] > max(_MISSING, ratio / 2)]
    if ratio < 1:
        advice = f"view {view + 1} repeats view {view}, so the later ones lag {step:.3g} degrees; leave it out"
    elif pair or ratio > _SPOILT:
        advice = (
            f"view {int(even[max([at, *pair[:1]])])} or the next is unlike its neighbours; look at it, and leave it out"
        )
    else:
        lost = max(round(ratio) - 1, 1)
        advice = (
            f"{lost} {'view is' if lost == 1 else 'views are'} missing after view {view}, so the later ones are "
            f"{lost * step:.3g} degrees further on; list the angles with that gap"
        )
    return Check("sequence", ratio, "doubtful", advice)


def _stalls(size: np.ndarray) -> np.ndarray:
    """Return the steps between two small ones: a symmetric part hardly changes as it passes its mirror plane."""
    before, after = np.roll(size, 1), np.roll(size, -1)
    return (
        (np.maximum(before, after) < 0.8 * np.minimum(np.roll(size, 2), np.roll(size, -2)))
        & (size < before)
        & (size < after)
    )
