"""The centres of the balls' shadows in one view, to a small fraction of a pixel."""

import numpy as np

from hdrcore.frames import Frame

_RIM = 1.15  # A shadow ends within so many of its rough radii,
_BLUR = 2.0  # and so many pixels more.
_SURROUND = 0.4  # The width, in radii, of the ring that shows what lies behind a ball,
_LEAST_SURROUND = 3  # and its least width in pixels.
_OVERLAP = 1.8  # Centres nearer than so many radii hide too much of each other's rim.
_UNMEASURED_WEIGHT = 0.01  # The relative weight of a pixel that holds no measurement.
_CONVERGED = 0.02  # Pixels. What is left after a step this small is a hundredth of it.
_MOST_STEPS = 6  # A centre that has not converged by then is left out.
_NUDGE = 1e-3  # Pixels, for a finite difference.


def centre_shadows(frame: Frame, guesses: np.ndarray, radii: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Return `[ball, (column, row, error)]`: where the ray through each ball's centre lands; NaN where it is hidden.

    `guesses` are `[ball, (column, row)]`, within a pixel or so. `rays` takes (column, row, 1) to a direction.
    """
    centres = np.full((len(guesses), 3), np.nan)
    size = np.array(frame.values.shape[::-1])
    for ball, (guess, radius) in enumerate(zip(guesses, radii, strict=True)):
        neighbours = np.delete(guesses, ball, 0)
        at_edge = (guess < radius).any() or (guess > size - 1 - radius).any()
        overlapped = (np.linalg.norm(neighbours - guess, axis=1) < _OVERLAP * radius).any()
        if not (at_edge or overlapped):
            centres[ball] = _centre_shadow(frame, guess, radius, neighbours, np.delete(radii, ball), rays)
    return centres


def _centre_shadow(
    frame: Frame, guess: np.ndarray, radius: float, neighbours: np.ndarray, their_radii: np.ndarray, rays: np.ndarray
) -> np.ndarray:
    """Return (column, row, error) for one ball, from the pixels around it that no other ball shades."""
    shadow_end = _RIM * radius + _BLUR
    reach = shadow_end + max(_SURROUND * radius, _LEAST_SURROUND)
    low = np.maximum(guess - reach, 0).astype(int)
    high = np.minimum(guess + reach + 2, frame.values.shape[::-1]).astype(int)
    window = np.s_[low[1] : high[1], low[0] : high[0]]
    rows, columns = np.mgrid[window]

    used = np.hypot(columns - guess[0], rows - guess[1]) < reach
    their_ends = _RIM * their_radii + _BLUR
    near = np.linalg.norm(neighbours - guess, axis=1) < reach + their_ends
    for (column, row), end in zip(neighbours[near], their_ends[near], strict=True):
        used &= np.hypot(columns - column, rows - row) > end
    if used.sum() < np.pi * reach**2 / 4:  # Less than a quarter of the disc is left.
        return np.full(3, np.nan)

    values = frame.values[window].astype(float)
    weights = np.abs(frame.weights[window][used]).astype(float)
    weights = np.where(weights > 0, weights / max(weights.max(), 1e-30), _UNMEASURED_WEIGHT)
    pixels = np.column_stack([columns[used], rows[used]])
    outside = np.linalg.norm(pixels - guess, axis=1) > shadow_end
    slopes = np.column_stack([slope[used][outside] for slope in np.gradient(values)[::-1]])
    background = _background(pixels - guess, slopes, reach)
    return _fit_centre(pixels, values[used], np.sqrt(weights), background, guess, radius, rays)


def _background(offsets: np.ndarray, slopes: np.ndarray, reach: float) -> np.ndarray:
    """Return a basis for what lies behind a ball: a quadratic, and any profile across the holder's edge or rod."""
    along, across = (offsets @ np.linalg.eigh(slopes.T @ slopes)[1]).T
    profile = _splines(across + reach, max(1.5, reach / 10), 2 * reach)[0]
    return np.column_stack([profile, along / reach, (along / reach) ** 2, along * across / reach**2])


def _fit_centre(
    pixels: np.ndarray,
    values: np.ndarray,
    root_weights: np.ndarray,
    background: np.ndarray,
    guess: np.ndarray,
    radius: float,
    rays: np.ndarray,
) -> np.ndarray:
    """Fit a free profile of the angle from one ray, and return that ray's column and row, and their error.

    Hardening, blur and starvation only change the profile. A sphere's shadow is a round cone, so in angles its
    middle is the centre's ray, which the centroid of the ellipse on the detector is not.
    """
    directions = _unit(np.column_stack([pixels, np.ones(len(pixels))]) @ rays.T)
    weighted_values = values * root_weights
    shadow_end = _RIM * radius + _BLUR
    knot_step = max(0.8, radius / 16)
    centre = guess.copy()
    for _ in range(_MOST_STEPS):
        # Angles from the centre's ray are measured in pixels, at the angle that one subtends there.
        nudged = np.append(centre, 1) + np.array([[0, 0, 0], [_NUDGE, 0, 0], [0, _NUDGE, 0]])
        central_ray, *nudged_rays = _unit(nudged @ rays.T)
        ray_derivatives = (np.array(nudged_rays) - central_ray) / _NUDGE
        pixel_angle = np.sqrt(np.prod(np.linalg.norm(ray_derivatives, axis=1)))
        offsets = (directions - central_ray) / pixel_angle
        distance = np.maximum(np.linalg.norm(offsets, axis=1), 1e-9)

        # Counted inward from its end, and without the splines that reach past that, the profile falls to nothing.
        profile, slope = (basis[:, 3:] for basis in _splines(shadow_end - distance, knot_step, shadow_end))
        design = np.column_stack([profile, background]) * root_weights[:, None]
        coefficients = _inverse_normal(design) @ (design.T @ weighted_values)
        inward_slope = slope @ coefficients[: slope.shape[1]]

        # Then all is fitted again, with two more unknowns: the move of the centre.
        by_centre = (inward_slope * root_weights / distance)[:, None] * (offsets @ ray_derivatives.T) / pixel_angle
        design = np.column_stack([design, by_centre])
        inverse = _inverse_normal(design)
        solution = inverse @ (design.T @ weighted_values)
        move = solution[-2:]
        centre += move
        if np.linalg.norm(centre - guess) > radius / 2:
            break
        if np.abs(move).max() < _CONVERGED:
            variance = np.sum((design @ solution - weighted_values) ** 2) / max(len(values) - len(solution), 1)
            return np.append(centre, np.sqrt(variance * np.trace(inverse[-2:, -2:]) / 2))
    return np.full(3, np.nan)


def _splines(x: np.ndarray, step: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Return `[point, spline]`: the cubic B-splines with knots every `step` from 0 to `end`, and their slopes."""
    cell, t = np.divmod(np.clip(x, 0, end) / step, 1)
    values, slopes = np.zeros((2, len(x), int(end / step) + 4))
    where = np.arange(len(x))[:, None], cell.astype(int)[:, None] + np.arange(4)
    powers = np.vander(t, 4, increasing=True)
    cubics = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
    values[where] = powers @ cubics
    slopes[where] = (powers[:, :3] * (1, 2, 3)) @ cubics[1:] / step
    return values, slopes


def _inverse_normal(design: np.ndarray) -> np.ndarray:
    """Return the inverse of the normal matrix, with a trace of damping for splines that meet no pixel."""
    normal = design.T @ design
    return np.linalg.inv(normal + 1e-9 * np.trace(normal) / len(normal) * np.eye(len(normal)))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
