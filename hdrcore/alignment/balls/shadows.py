"""The shadows of balls in one view: their size, roughly where they are, and exactly where their centres lie."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from hdrcore.frames import Frame

_WIDTH = 0.55  # Of the Gaussian that answers most to a sphere's shadow, in radii.
_SMALLEST, _LARGEST = 2.0, 1 / 6  # Radii that are tried: from so many pixels, to this share of the detector's side.
_SAMPLED = 2.0  # A Gaussian this many pixels wide loses nothing to binning.
_FAINTEST = 0.4  # Balls are alike; what answers less than this share of the strongest belongs to their holder.
_STEEPEST = 1.1  # Slope over curvature, in widths: under this on top of a ball, about 2 in the corner of a base.
_MOST = 200  # More shadows than this in one view are noise.
_RIM, _BLUR = 1.15, 2.0  # A shadow ends within so many of its rough radii, and so many pixels more.
_SURROUND = 0.4  # The width, in radii, of the ring that shows what lies behind a ball; 3 pixels at least.
_OVERLAP = 1.8  # Centres nearer than so many radii hide too much of each other's rim.
_STAND_IN = 0.01  # The relative weight of a pixel that holds no measurement.
_SETTLED = 0.02  # Pixels. What is left after a step this small is a hundredth of it.


def likely_radii(images: Sequence[np.ndarray]) -> list[float]:
    """Return the radii, in pixels, at which round shadows stand out; the clearest first."""
    radii = _SMALLEST * 2 ** np.arange(0, np.log2(max(_LARGEST * min(images[0].shape) / _SMALLEST, 1)), 0.25)
    tops = [[find_shadows(image, radius)[:, 2].max(initial=1e-12) for image in images] for radius in radii]
    strength = np.log([np.median(top) for top in tops])
    peaks = [k for k in range(1, len(radii) - 1) if strength[k - 1] < strength[k] >= strength[k + 1]]
    peaks.sort(key=lambda k: -strength[k])
    return [float(radii[k] * (radii[1] / radii[0]) ** _vertex(*strength[k - 1 : k + 2])) for k in peaks]


def find_shadows(image: np.ndarray, radius: float) -> np.ndarray:
    """Return `[shadow, (column, row, strength)]` for the round shadows of about that radius, to half a pixel."""
    answer, slope, factor = _roundness(image, radius)
    peaks = (answer == ndimage.maximum_filter(answer, 3)) & (slope < _STEEPEST * answer)
    rows, columns = (index + 1 for index in np.nonzero(peaks[1:-1, 1:-1]))
    top = answer[rows, columns]
    across = columns + _vertex(answer[rows, columns - 1], top, answer[rows, columns + 1])
    down = rows + _vertex(answer[rows - 1, columns], top, answer[rows + 1, columns])
    return np.column_stack([(across + 0.5) * factor - 0.5, (down + 0.5) * factor - 0.5, top])[np.argsort(-top)[:_MOST]]


def strong_shadows(views: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return each view's `[shadow, (column, row)]`, without those that are faint beside the other views' balls."""
    usual = np.quantile([found[:, 2].max(initial=0) for found in views], 0.75)
    return [found[found[:, 2] > _FAINTEST * usual, :2] for found in views]


def _roundness(image: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the lesser downward curvature at a ball's scale, which rods and edges lack; the slope; the binning."""
    factor = max(int(_WIDTH * radius / _SAMPLED), 1)
    rows, columns = (size // factor for size in image.shape)
    small = image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor).mean(axis=(1, 3))
    width = _WIDTH * radius / factor
    smooth = ndimage.gaussian_filter(small, width, mode="nearest")
    # Differences of fourth order, so that the answer does not jump where the binning does.
    second, first = np.array([-1, 16, -30, 16, -1]) / 12, np.array([1, -8, 0, 8, -1]) / 12
    down, across = (ndimage.correlate1d(smooth, second, axis, mode="nearest") for axis in (0, 1))
    slopes = [ndimage.correlate1d(smooth, first, axis, mode="nearest") for axis in (0, 1)]
    mixed = ndimage.correlate1d(slopes[0], first, 1, mode="nearest")
    return -(width**2) * ((down + across) / 2 + np.hypot((down - across) / 2, mixed)), width * np.hypot(*slopes), factor


def _vertex(before: np.ndarray, top: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return where a parabola through three even samples peaks, from the middle one."""
    return (after - before) / np.maximum(2 * (2 * top - before - after), 1e-30)


def centre_shadows(frame: Frame, guesses: np.ndarray, radii: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Return `[ball, (column, row, error)]`: where the ray through each ball's centre lands; NaN where it is hidden.

    `guesses` are `[ball, (column, row)]`, within a pixel or so. `rays` takes (column, row, 1) to a direction.
    """
    found = np.full((len(guesses), 3), np.nan)
    size = np.array(frame.values.shape[::-1])
    for ball, (guess, radius) in enumerate(zip(guesses, radii, strict=True)):
        others, theirs = np.delete(guesses, ball, 0), np.delete(radii, ball)
        apart = np.linalg.norm(others - guess, axis=1)
        if (guess < radius).any() or (guess > size - 1 - radius).any() or (apart < _OVERLAP * radius).any():
            continue
        reach = _RIM * radius + _BLUR + max(_SURROUND * radius, 3)
        low, high = np.maximum(guess - reach, 0).astype(int), np.minimum(guess + reach + 2, size).astype(int)
        window = np.s_[low[1] : high[1], low[0] : high[0]]
        rows, columns = np.mgrid[window]
        used = np.hypot(columns - guess[0], rows - guess[1]) < reach
        near = apart < reach + _RIM * theirs + _BLUR
        for other, own in zip(others[near], theirs[near], strict=True):
            used &= np.hypot(columns - other[0], rows - other[1]) > _RIM * own + _BLUR
        if used.sum() < np.pi * reach**2 / 4:
            continue
        values, weights = frame.values[window].astype(float), np.abs(frame.weights[window][used]).astype(float)
        weights = np.where(weights > 0, weights / max(weights.max(), 1e-30), _STAND_IN)
        pixels = np.column_stack([columns[used], rows[used]])
        outside = np.linalg.norm(pixels - guess, axis=1) > _RIM * radius + _BLUR
        slopes = np.column_stack([slope[used][outside] for slope in np.gradient(values)[::-1]])
        behind = _background(pixels - guess, slopes, reach)
        found[ball] = _centre(pixels, values[used], np.sqrt(weights), behind, guess, radius, rays)
    return found


def _background(offsets: np.ndarray, slopes: np.ndarray, reach: float) -> np.ndarray:
    """Return a basis for what lies behind a ball: a quadratic, and any profile across the holder's edge or rod."""
    along, across = (offsets @ np.linalg.eigh(slopes.T @ slopes)[1]).T
    profile = _splines(across + reach, max(1.5, reach / 10), 2 * reach)[0]
    return np.column_stack([profile, along / reach, (along / reach) ** 2, along * across / reach**2])


def _centre(
    pixels: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    behind: np.ndarray,
    guess: np.ndarray,
    radius: float,
    rays: np.ndarray,
) -> np.ndarray:
    """Fit a free profile of the angle from one ray, and return that ray's column and row, and their error.

    Hardening, blur and starvation only change the profile. A sphere's shadow is a round cone, so in angles its
    middle is the centre's ray, which the centroid of the ellipse on the detector is not.
    """
    directions = _unit(np.column_stack([pixels, np.ones(len(pixels))]) @ rays.T)
    centre, end, step = guess.copy(), _RIM * radius + _BLUR, max(0.8, radius / 16)
    for _ in range(6):
        middle, *beside = _unit((np.append(centre, 1) + np.array([[0, 0, 0], [1e-3, 0, 0], [0, 1e-3, 0]])) @ rays.T)
        turn = (np.array(beside) - middle) / 1e-3
        pixel = np.sqrt(np.prod(np.linalg.norm(turn, axis=1)))
        offsets = (directions - middle) / pixel
        distance = np.maximum(np.linalg.norm(offsets, axis=1), 1e-9)
        # Counted inward from its end, and without the splines that reach past that, the profile falls to nothing.
        profile, slope = (basis[:, 3:] for basis in _splines(end - distance, step, end))
        design = np.column_stack([profile, behind]) * scales[:, None]
        inward = slope @ (_inverse(design) @ (design.T @ (values * scales)))[: slope.shape[1]]
        design = np.column_stack([design, (inward * scales / distance)[:, None] * (offsets @ turn.T) / pixel])
        inverse = _inverse(design)
        solution = inverse @ (design.T @ (values * scales))
        centre += solution[-2:]
        if np.linalg.norm(centre - guess) > radius / 2:
            break
        if np.abs(solution[-2:]).max() < _SETTLED:
            variance = np.sum((design @ solution - values * scales) ** 2) / max(len(values) - len(solution), 1)
            return np.append(centre, np.sqrt(variance * np.trace(inverse[-2:, -2:]) / 2))
    return np.full(3, np.nan)


def _splines(x: np.ndarray, step: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Return `[point, spline]`: the cubic B-splines with knots every `step` from 0 to `end`, and their slopes."""
    cell, t = np.divmod(np.clip(x, 0, end) / step, 1)
    values, slopes = np.zeros((2, len(x), int(end / step) + 4))
    where, powers = (np.arange(len(x))[:, None], cell.astype(int)[:, None] + np.arange(4)), np.vander(t, 4, True)
    cubics = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
    values[where], slopes[where] = powers @ cubics, (powers[:, :3] * (1, 2, 3)) @ cubics[1:] / step
    return values, slopes


def _inverse(design: np.ndarray) -> np.ndarray:
    """Return the inverse of the normal matrix, with a trace of damping for splines that meet no pixel."""
    normal = design.T @ design
    return np.linalg.inv(normal + 1e-9 * np.trace(normal) / len(normal) * np.eye(len(normal)))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
