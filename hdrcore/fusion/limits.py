"""Where an exposure stops following its neighbour: under a ceiling as it saturates, or on a floor of scatter."""

from dataclasses import replace

import numpy as np
from scipy.optimize import lsq_linear

from hdrcore.detector.flat_field import Levels
from hdrcore.fusion.curve import binned_medians
from hdrcore.fusion.links import LEAST_PIXELS, overlap_of
from hdrcore.noise import tail_deviation

_SOUND = (0.2, 0.65)  # The shares of its range in which a detector is linear: clear of its dark, and of its shoulder.
_NEAR_AIR = 0.85  # of the open beam, at least
_SHADED = (0.5, 0.75)  # of the open beam. What reads alike here and near air is saturated.
_ALIKE = 0.93  # Shaded pixels that read this share of those near air read alike.
_SOME_SATURATED = 0.05  # With more of the pixels near air saturated, the rest may be stuck in stripes.
_LEAST_SAG = 0.25  # The share of its slope that a response loses on a shoulder. Hardening takes less.
NO_LIMIT = 1e20  # the saturation of line integrals that are seen as counts
_FLATTENED = 0.3  # The share of its slope that is left to an exposure on a floor. Hardening leaves more.
_HARMLESS = 0.003  # of a line integral
_MOST_NOISE = 0.1  # of a line integral. The logarithm biases noisier ones.
_LEAST_OVERLAP = 20 * LEAST_PIXELS  # for a row of steady medians
_BAND = 0.02  # of the detector's range: the steps in which its linearity is tested
_MOST_STRAYS = 0.08  # The share of a band's pixels that may leave the line.
_ANY_SLOPE = (0.3, 3)  # of a link, whatever the voltages
# The least ranges of line integrals in which each fault can be told:
_SPAN_FOR_FLOOR = 0.5
_SPAN_FOR_LINE = 0.3
_SPAN_FOR_SLOPE = 0.1  # in the dimmer exposure
_SPAN_FOR_SHOULDER = 0.4


def find_ceiling(dim: Levels, bright: Levels) -> float:
    """Return the raw level up to which `bright` is sound: under its saturation, any stripes, and its shoulder."""
    ceiling = _lowest_stripe(dim, bright)
    if ceiling < NO_LIMIT:  # In an exposure that saturates nowhere, a scatter is a second material's, or a turn's.
        ceiling = min(ceiling, _linearity_limit(dim, bright))
    return min(ceiling, _shoulder(dim, replace(bright, saturation=ceiling)))


def find_floor(dim: Levels, bright: Levels) -> float:
    """Return the signal under which `dim` has all but stopped falling, while the brighter one goes on."""
    dim_values, dim_weights = dim.sampled()
    bright_values, bright_weights = bright.sampled()
    sure = (dim_weights != 0) & (bright_weights > _MOST_NOISE**-2)
    if np.count_nonzero(sure) < _LEAST_OVERLAP:
        return dim.floor
    _, x, y = binned_medians(bright_values[sure], bright_values[sure], dim_values[sure], bins=24)
    if len(x) < 8 or np.ptp(x) < _SPAN_FOR_FLOOR:
        return dim.floor
    # The slope from each level to the thick end, beside the steepest that was seen on the way there.
    onward = (y[-1] - y[:-3]) / (x[-1] - x[:-3])
    local = (y[3:] - y[:-3]) / (x[3:] - x[:-3])
    least_slope = _FLATTENED * np.maximum.accumulate(local)
    flattened = np.flatnonzero((onward < least_slope) & (local < least_slope))
    floor = dim.air * float(np.exp(-y[flattened[0]])) if len(flattened) else 0.0
    return floor if floor > 2 * dim.floor else dim.floor


def _lowest_stripe(dim: Levels, bright: Levels) -> float:
    """Return a level just under all that `bright` reads where, by the dimmer exposure, it is far into saturation."""
    signal = np.nan_to_num(dim.sample.raw - dim.sample.of(dim.exposure.dark))
    share = signal / max(np.quantile(signal, 0.99), 1e-20)
    raw = np.nan_to_num(bright.sample.raw)
    brightest = raw[share > _NEAR_AIR]
    shaded = raw[(share > _SHADED[0]) & (share < _SHADED[1])]
    if len(brightest) < LEAST_PIXELS:
        return bright.saturation
    level = np.median(brightest)
    level_stays = len(shaded) >= LEAST_PIXELS and np.median(shaded) > _ALIKE * level
    if not (level_stays or np.mean(brightest >= bright.saturation) > _SOME_SATURATED):
        return bright.saturation
    lowest = float(np.quantile(brightest[brightest > 0.7 * level], 0.002))
    return 0.98 * lowest if lowest < bright.saturation else bright.saturation


def _linearity_limit(dim: Levels, bright: Levels) -> float:
    """Return the level from which `bright` no longer follows the dimmer exposure.

    The lower part of its range predicts, from the dimmer exposure, what the upper part should read.
    Stripes and soft saturation show as a scatter that grows, or as readings that fall short.
    """
    raw = bright.sample.raw
    dim_sample = dim.sampled()
    bright_sample = bright.sampled()
    top = min(bright.saturation, float(np.quantile(raw[np.isfinite(raw)], 0.9999)))
    dark = float(np.mean(bright.exposure.dark))
    share = (raw - dark) / max(top - dark, 1e-20)
    middle = overlap_of(dim_sample, bright_sample, (share > _SOUND[0]) & (share < _SOUND[1]))
    if len(middle.dim) < _LEAST_OVERLAP or np.ptp(middle.bright) < _SPAN_FOR_LINE:
        return bright.saturation
    _, x, y = binned_medians(middle.bright, middle.dim, middle.bright, bins=12)
    if len(x) < 4 or np.ptp(x) < _SPAN_FOR_SLOPE:
        return bright.saturation
    slope, intercept = np.polyfit(x, y, 1)
    both = (dim_sample.weights > 0) & (bright_sample.weights > 0) & (share > _SOUND[0])
    error = (bright_sample.values - slope * dim_sample.values - intercept)[both]
    deviation = np.sqrt(slope**2 / dim_sample.weights[both] + 1 / bright_sample.weights[both])
    share = share[both]
    typical = max(1.0, tail_deviation((error / deviation)[share < _SOUND[1]]))
    for edge in np.arange(_SOUND[1], 1 + _BAND, _BAND):
        band = (share >= edge) & (share < edge + _BAND)
        if np.count_nonzero(band) < LEAST_PIXELS:
            continue
        # The line is carried beyond its data, so allow it to drift.
        allowed = 3 * typical * deviation[band] + 0.02 * np.log(edge / 0.5)
        if np.mean(np.abs(error[band]) > allowed) > _MOST_STRAYS:
            return min(bright.saturation, dark + (edge - _BAND) * (top - dark))
    return bright.saturation


def _shoulder(dim: Levels, bright: Levels) -> float:
    """Return the level from which the response of `bright` bends over softly.

    The model of its line integrals is a parabola in the dimmer one's, for hardening; an exponential, for a floor
    under the dimmer one; and a sag that grows from a knee to the top of its range.
    """
    x, y, *variances = overlap_of(dim.sampled(), bright.sampled())
    if len(x) < _LEAST_OVERLAP or bright.exposure.saturation == NO_LIMIT:
        return bright.saturation
    count, x, y, variance = binned_medians(x, x, y, variances[0] + variances[1])
    quiet = variance < _MOST_NOISE**2
    errors = np.hypot(np.sqrt(2 * variance / count), _HARMLESS / 3 + variance)[quiet]
    x = x[quiet]
    y = y[quiet]
    if len(x) < 12 or np.ptp(x) < _SPAN_FOR_SHOULDER:
        return bright.saturation
    share = np.exp(y.min() - y)  # of the brightest signal
    levels = np.linspace(0.1, 1, 91)  # the same, in steps of 0.01
    slopes, bend = _link_bounds(dim.exposure.kv, bright.exposure.kv)

    def fit(knee: float, most_sag: float, slopes: tuple[float, float]) -> tuple[float, np.ndarray]:
        """Return the misfit, and the sag at each of `levels`."""
        design = np.column_stack([x**0, x, x**2, np.exp(x - x.max()), _sags(share, knee)]) / errors[:, None]
        lower = [-np.inf, slopes[0], -bend / 3, 0, 0, 0, 0]
        upper = [np.inf, slopes[1], bend, np.inf, most_sag, most_sag, most_sag]
        solution = lsq_linear(design, y / errors, (lower, upper), "bvls")
        return 2 * solution.cost / len(x) + 1, _sags(levels, knee) @ solution.x[4:]

    fits = [fit(knee, np.inf, slopes) for knee in np.arange(0, 0.9, 0.1)]
    misfit, sag = min(fits, key=lambda fitted: fitted[0])
    # Without a shoulder any slope is allowed, as the voltages may be stated wrongly.
    misfit_without, _ = fit(0, 1e-9, _ANY_SLOPE)
    lost_slope = (sag[-1] - sag[-2]) / 0.01
    least_sag = 0.3 * _LEAST_SAG if bright.saturation < NO_LIMIT else _LEAST_SAG
    if misfit > misfit_without / 2 or lost_slope < least_sag:
        return bright.saturation
    signal = bright.air * np.exp(-y.min()) * levels[np.argmax(sag > _HARMLESS)]
    return min(bright.saturation, float(signal + np.mean(bright.exposure.dark)))


def _link_bounds(dim_kv: float | None, bright_kv: float | None) -> tuple[tuple[float, float], float]:
    """Return the range of slopes, and the largest bend, that hardening can give the link between two voltages.

    Attenuation falls with the voltage, by no more than its power 1.5; and no spectrum bends a link much.
    """
    if not (dim_kv and bright_kv):
        return _ANY_SLOPE, 0.03
    ratio = dim_kv / bright_kv
    slopes = 0.99 * min(ratio**1.5, 1), 1.01 * max(ratio**1.5, 1)
    return slopes, 1e-4 + 0.05 * abs(np.log(ratio))


def _sags(share: np.ndarray, knee: float) -> np.ndarray:
    """Return `[level, shape]`: three shapes of a shoulder, each 0 up to the knee and 1 at the top of the range."""
    return (np.maximum(share - knee, 0)[:, None] / (1 - knee)) ** np.array([2, 4, 12])
