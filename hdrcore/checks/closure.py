"""Whether a full turn ends as it began. If not, the part moved or deformed, and its edges are doubled."""

import numpy as np

from hdrcore.coarse.neighbours import THIRD_DIFFERENCE
from hdrcore.coarse.residual import blurred, warped
from hdrcore.coarse.sample import sample_views
from hdrcore.frames import Rays
from hdrcore.geometry.detectors import upright
from hdrcore.threads import Workers
from hdrcore.verdict import Check, judged

_CHANGED = (0.09, 0.6)  # of a view's edges. At the first, they have moved by about a quarter of a binned pixel.
_COLUMNS = 160  # that the views are binned to
_WIDEST_STEP = 6.5  # degrees; over a wider step, a view does not change in proportion
_EVEN = 0.25  # of a step
_USUAL = 1.5  # times the jump that the same views show half a turn later


def check_closure(rays: Rays, workers: Workers) -> Check:
    """Judge the jump from the last view of a circular scan to the first."""
    geometry = rays.geometry
    count = len(geometry)
    steps = (np.diff(geometry.angles, append=geometry.angles[0]) + 180) % 360 - 180
    step = float(np.median(steps))
    if abs(steps[-1]) < _EVEN * abs(step):  # The last view repeats the first.
        count -= 1
    if not 0 < abs(step) < _WIDEST_STEP or np.abs(steps[:count] - step).max() > _EVEN * abs(step):
        return Check("closure", None)

    # Flat faces change abruptly where the rays run along them, and they do so again half a turn later.
    views = np.concatenate([start + np.arange(-2, 2) for start in (0, count // 2)]) % count
    sample = sample_views(rays, views, max(1, round(geometry.detector[1] / _COLUMNS)), workers)
    images = blurred(warped(sample.values, sample.geometry, upright(sample.geometry)))
    jumps = np.tensordot(THIRD_DIFFERENCE / (2 * THIRD_DIFFERENCE[-1]), images.reshape(2, 4, *images.shape[1:]), (0, 1))
    at_the_end = _edge_energy(_beyond_a_curve(jumps[0], images[1:3].mean(axis=0)))
    usual = _edge_energy(jumps[1])
    figure = np.sqrt(max(at_the_end - _USUAL**2 * usual, 0) / (_edge_energy(images[2]) + 1e-30))
    advice = (
        "the last view does not lead into the first, so the part moved or deformed during the turn, or the turn was "
        "not whole, and edges are doubled; fix the part firmly, and let it settle"
    )
    return judged("closure", figure, _CHANGED, advice)


def _beyond_a_curve(jump: np.ndarray, view: np.ndarray) -> np.ndarray:
    """Return a jump without what is a function of the view's values. A tube that warms up makes such a jump."""
    powers = np.array([view, view**2, view**3])
    amounts = np.linalg.lstsq(np.array([_edges(power) for power in powers]).T, _edges(jump))[0]
    return jump - np.tensordot(amounts, powers, 1)


def _edges(image: np.ndarray) -> np.ndarray:
    return np.concatenate([np.diff(image, axis=axis).ravel() for axis in (0, 1)], dtype=np.float64)


def _edge_energy(image: np.ndarray) -> float:
    return float(np.sum(_edges(image) ** 2))
