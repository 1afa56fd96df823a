"""Where an exposure stops following its neighbour: under a ceiling as it saturates, or on a floor of scatter."""

from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear

from hdrcore.detector.flat_field import Levels
from hdrcore.fusion.curve import binned_medians
from hdrcore.fusion.links import LEAST_PIXELS, overlap_of

_SOUND = (0.2, 0.65)  # The shares of its range in which a detector is linear: clear of its dark, and of its shoulder.
_NEAR_AIR, _SHADED = 0.85, (0.5, 0.75)  # Shares of the open beam. What reads alike in both is saturated.
_LEAST_SAG = 0.25  # The share of its slope that a response loses on a shoulder. Hardening takes less.
NO_LIMIT = 1e20  # the saturation of line integrals that are seen as counts
_FLATTENED = 0.3  # The share of its slope that is left to an exposure on a floor. Hardening leaves more.
_HARMLESS = 0.003  # of a line integral


def find_ceiling(dim: Levels, bright: Levels) -> float:
    """Return the raw level up to which `bright` is sound: under its saturation, any stripes, and its shoulder."""
    ceiling = _lowest_stripe(dim, bright)
    if ceiling < NO_LIMIT:  # In an exposure that saturates nowhere, a scatter is a second material's, or a turn's.
        ceiling = min(ceiling, _end_of_the_line(dim, bright))
    return min(ceiling, _shoulder(dim, replace(bright, saturation=ceiling)))


def find_floor(dim: Levels, bright: Levels) -> float:
    """Return the signal under which `dim` has all but stopped falling, while the brighter one goes on."""
    (own, own_weights), (other, weights) = dim.sampled(), bright.sampled()
    sure = (own_weights != 0) & (weights > 0.1**-2)
    if np.count_nonzero(sure) < 20 * LEAST_PIXELS:
        return dim.floor
    _, x, y = binned_medians(other[sure], other[sure], own[sure], bins=24)
    if len(x) < 8 or np.ptp(x) < 0.5:
        return dim.floor
    # The slope from each level to the thick end, beside the steepest that was seen on the way there.
    onward = (y[-1] - y[:-3]) / (x[-1] - x[:-3])
    steepest = np.maximum.accumulate((y[3:] - y[:-3]) / (x[3:] - x[:-3]))
    flat = np.flatnonzero(
        (onward < _FLATTENED * steepest) & ((y[3:] - y[:-3]) < _FLATTENED * steepest * (x[3:] - x[:-3]))
    )
    floor = dim.air * float(np.exp(-y[flat[0]])) if len(flat) else 0.0
    return floor if floor > 2 * dim.floor else dim.floor


def _lowest_stripe(dim: Levels, bright: Levels) -> float:
    """Return a level just under all that `bright` reads where, by the dimmer exposure, it is far into saturation."""
    signal = np.nan_to_num(dim.sample.raw - dim.sample.of(dim.exposure.dark))
    share, raw = signal / max(np.quantile(signal, 0.99), 1e-20), np.nan_to_num(bright.sample.raw)
    brightest, lower = raw[share > _NEAR_AIR], raw[(share > _SHADED[0]) & (share < _SHADED[1])]
    if len(brightest) < LEAST_PIXELS:
        return bright.saturation
    level = np.median(brightest)
    level_stays = len(lower) >= LEAST_PIXELS and np.median(lower) > 0.93 * level
    if not (level_stays or np.mean(brightest >= bright.saturation) > 0.05):
        return bright.saturation
    lowest = float(np.quantile(brightest[brightest > 0.7 * level], 0.002))
    return 0.98 * lowest if lowest < bright.saturation else bright.saturation


def _end_of_the_line(dim: Levels, bright: Levels) -> float:
    """Return the level from which `bright` no longer follows the dimmer exposure.

    The lower part of its range predicts, from the dimmer exposure, what the upper part should read.
    Stripes and soft saturation show as a scatter that grows, or as readings that fall short.
    """
    raw, low, high = bright.sample.raw, dim.sampled(), bright.sampled()
    top = min(bright.saturation, float(np.quantile(raw[np.isfinite(raw)], 0.9999)))
    dark = float(np.mean(bright.exposure.dark))
    share = (raw - dark) / max(top - dark, 1e-20)
    middle = overlap_of(low, high, (share > _SOUND[0]) & (share < _SOUND[1]))
    if len(middle.dim) < 20 * LEAST_PIXELS or np.ptp(middle.bright) < 0.3:
        return bright.saturation
    _, x, y = binned_medians(middle.bright, middle.dim, middle.bright, bins=12)
    if len(x) < 4 or np.ptp(x) < 0.1:
        return bright.saturation
    slope, intercept = np.polyfit(x, y, 1)
    both = (low.weights > 0) & (high.weights > 0) & (share > _SOUND[0])
    error = (high.values - slope * low.values - intercept)[both]
    deviation = np.sqrt(slope**2 / low.weights[both] + 1 / high.weights[both])
    share = share[both]
    typical = max(1.0, float(np.quantile(np.abs(error / deviation)[share < _SOUND[1]], 0.9)) / 1.645)
    edges = np.arange(_SOUND[1], 1.02, 0.02)
    for edge in edges:
        band = (share >= edge) & (share < edge + 0.02)
        if np.count_nonzero(band) < LEAST_PIXELS:
            continue
        # The line is carried beyond its data, so allow it to drift.
        allowed = 3 * typical * deviation[band] + 0.02 * np.log(edge / 0.5)
        if np.mean(np.abs(error[band]) > allowed) > 0.08:
            return min(bright.saturation, dark + (edge - 0.02) * (top - dark))
    return bright.saturation


def _shoulder(dim: Levels, bright: Levels) -> float:
    """Return the level from which the response of `bright` bends over softly.

    The model of its line integrals is a parabola in the dimmer one's, for hardening; an exponential, for a floor
    under the dimmer one; and a sag that grows from a knee to the top of its range.
    """
    x, y, *variances = overlap_of(dim.sampled(), bright.sampled())
    if len(x) < 20 * LEAST_PIXELS or bright.exposure.saturation == NO_LIMIT:
        return bright.saturation
    count, x, y, variance = binned_medians(x, x, y, variances[0] + variances[1])
    quiet = variance < 0.1**2  # The logarithm biases noisier ones.
    x, y, errors = x[quiet], y[quiet], np.hypot(np.sqrt(2 * variance / count), _HARMLESS / 3 + variance)[quiet]
    if len(x) < 12 or np.ptp(x) < 0.4:
        return bright.saturation
    share, levels = np.exp(y.min() - y), np.linspace(0.1, 1, 91)

    # Attenuation falls with the voltage, by no more than its power 1.5; and no spectrum bends a link much.
    ratio = dim.exposure.kv / bright.exposure.kv if dim.exposure.kv and bright.exposure.kv else None
    least, steepest = (0.3, 3) if ratio is None else (0.99 * min(ratio**1.5, 1), 1.01 * max(ratio**1.5, 1))
    bend = 0.03 if ratio is None else 1e-4 + 0.05 * abs(np.log(ratio))

    def sags(share: np.ndarray, knee: float) -> np.ndarray:
        return (np.maximum(share - knee, 0)[:, None] / (1 - knee)) ** np.array([2, 4, 12])

    def fit(knee: float, most: float, least: float = least, steepest: float = steepest) -> tuple[float, np.ndarray]:
        design = np.column_stack([x**0, x, x**2, np.exp(x - x.max()), sags(share, knee)]) / errors[:, None]
        bounds = [-np.inf, least, -bend / 3, 0, 0, 0, 0], [np.inf, steepest, bend, np.inf, most, most, most]
        found = lsq_linear(design, y / errors, bounds, "bvls")
        return 2 * found.cost / len(x) + 1, sags(levels, knee) @ found.x[4:]

    misfit, sag = min((fit(knee, np.inf) for knee in np.arange(0, 0.9, 0.1)), key=lambda found: found[0])
    # Without a shoulder any slope is allowed, as the voltages may be stated wrongly.
    saturates = bright.saturation < NO_LIMIT
    if misfit > fit(0, 1e-9, 0.3, 3)[0] / 2 or (sag[-1] - sag[-2]) / 0.01 < _LEAST_SAG * (0.3 if saturates else 1):
        return bright.saturation
    signal = bright.air * np.exp(-y.min()) * levels[np.argmax(sag > _HARMLESS)]
    return min(bright.saturation, float(signal + np.mean(bright.exposure.dark)))
