"""The map from one exposure's line integrals to those of the next brighter one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hdrcore.errors import DataError
from hdrcore.frames import Frame
from hdrcore.fusion.curve import Curve, binned_medians, line, median_line, stiffest_curve
from hdrcore.preprocess.levels import MAD
from hdrcore.preprocess.normalize import Levels

METHODS = ("curve", "gray", "log")

_LEAST_PIXELS = 50  # for a median to be steady
_SOUND = (0.2, 0.65)  # The shares of its range in which a detector is linear: clear of its dark, and of its shoulder.
_NEAR_AIR, _SHADED = 0.85, (0.5, 0.75)  # Shares of the open beam. What reads alike in both is saturated.


class Overlap(NamedTuple):
    """The line integrals of the sampled pixels that two exposures both measure, and their variances."""

    dim: np.ndarray
    bright: np.ndarray
    dim_variance: np.ndarray
    bright_variance: np.ndarray


@dataclass(frozen=True)
class Link:
    """A fitted map between neighbours, with the pixels it was fitted to and its figures for the report."""

    curve: Curve
    overlap: Overlap
    figures: dict[str, Any]

    def less(self, dim: float, bright: float) -> "Link":
        """Return the link after those amounts were taken from the line integrals of its exposures."""
        overlap = self.overlap._replace(dim=self.overlap.dim - dim, bright=self.overlap.bright - bright)
        return Link(Curve(self.curve.x - dim, self.curve.y - bright), overlap, self.figures)

    def offset(self, dim: Frame, bright: Frame) -> tuple[float, float]:
        """Return how far the brighter of two frames lies above the curve, and the error of that."""
        some = slice(None, None, 1 + 2 * (dim.values.size // 10_000))
        dim, bright = (Frame(frame.values.ravel()[some], frame.weights.ravel()[some]) for frame in (dim, bright))
        x, y, *variances = _overlap(dim, bright)
        if len(x) < 20:
            return 0.0, np.inf
        variance = variances[0] + variances[1]
        misfit = (y - self.curve(x))[variance <= np.median(variance)]
        middle = float(np.median(misfit))
        return middle, 1.25 * MAD * float(np.median(np.abs(misfit - middle))) / np.sqrt(len(misfit))


def _overlap(dim: Frame, bright: Frame, where: np.ndarray | bool = True) -> Overlap:
    both = (dim.weights > 0) & (bright.weights > 0) & where
    return Overlap(dim.values[both], bright.values[both], 1 / dim.weights[both], 1 / bright.weights[both])


def find_ceiling(dim: Levels, bright: Levels) -> float:
    """Return the raw level up to which `bright` is sound: under its saturation, and under any stripes."""
    return min(_lowest_stripe(dim, bright), _end_of_the_line(dim, bright))


def _lowest_stripe(dim: Levels, bright: Levels) -> float:
    """Return a level just under all that `bright` reads where, by the dimmer exposure, it is far into saturation."""
    signal = np.nan_to_num(dim.sample.raw - dim.sample.of(dim.exposure.dark))
    share, raw = signal / max(np.quantile(signal, 0.99), 1e-20), np.nan_to_num(bright.sample.raw)
    brightest, lower = raw[share > _NEAR_AIR], raw[(share > _SHADED[0]) & (share < _SHADED[1])]
    if len(brightest) < _LEAST_PIXELS:
        return bright.saturation
    level = np.median(brightest)
    level_stays = len(lower) >= _LEAST_PIXELS and np.median(lower) > 0.93 * level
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
    middle = _overlap(low, high, (share > _SOUND[0]) & (share < _SOUND[1]))
    if len(middle.dim) < 20 * _LEAST_PIXELS or np.ptp(middle.bright) < 0.3:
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
        if np.count_nonzero(band) < _LEAST_PIXELS:
            continue
        # The line is carried beyond its data, so allow it to drift.
        allowed = 3 * typical * deviation[band] + 0.02 * np.log(edge / 0.5)
        if np.mean(np.abs(error[band]) > allowed) > 0.08:
            return min(bright.saturation, dark + (edge - 0.02) * (top - dark))
    return bright.saturation


def fit_link(dim: Levels, bright: Levels, method: str) -> Link:
    """Fit the map from `dim` to `bright` by one of `METHODS`."""
    overlap = _overlap(dim.sampled(), bright.sampled())
    x, y = overlap.dim.astype(np.float64), overlap.bright.astype(np.float64)
    names = f"{dim.exposure.name} and {bright.exposure.name}"
    if len(x) < _LEAST_PIXELS:
        raise DataError(
            f"{names} have no overlap: {len(x)} sampled pixels are neither saturated nor starved in both. "
            "Add an exposure between them, or check `saturation` and `dark`"
        )
    if min(np.ptp(x), np.ptp(y)) == 0 or np.corrcoef(x, y)[0, 1] < 0.5:
        raise DataError(
            f"{names} have no usable overlap: where both are valid, they do not rise together. "
            "Add an exposure between them, or check that they show the same part at the same angles"
        )
    if method == "gray":
        slope, intercept = np.polyfit(dim.air * np.exp(-x), bright.air * np.exp(-y), 1)
        at = np.linspace(-12, np.log(dim.air / dim.floor) + 1, 4096)
        gray = dim.air * np.exp(-at)
        curve = Curve(at, np.log(bright.air / np.maximum(slope * gray + intercept, 0.1 * slope * gray)))
        figures = {"slope": slope, "intercept": intercept}
    elif method == "log":
        slope, intercept = np.polyfit(x, y, 1)
        curve, figures = line(slope, intercept), {"slope": slope}
    else:
        curve = _robust_curve(overlap, dim, bright)
        low, high = np.quantile(x, [0.05, 0.95])
        figures = {"slope": (curve(high) - curve(low)) / max(high - low, 1e-9)}
    figures["scatter"] = MAD * np.median(np.abs(y - curve(x)))
    figures = {key: float(value) for key, value in figures.items()}
    return Link(curve, overlap, {"from": dim.exposure.name, "to": bright.exposure.name, "pixels": len(x), **figures})


def _robust_curve(overlap: Overlap, dim: Levels, bright: Levels) -> Curve:
    """Fit the stiffest curve that the overlap allows: it must be carried on to air, where `bright` saturates."""
    # Binning along either noisy axis would flatten the curve. This mix is independent of the residual.
    variance = overlap.dim_variance + overlap.bright_variance
    mix = float(np.median(overlap.bright_variance / variance))
    key = mix * overlap.dim + (1 - mix) * overlap.bright
    count, x, y = binned_medians(key, overlap.dim, overlap.bright)
    if len(x) < 4 or np.ptp(x) == 0:
        return line(1.0, float(np.median(overlap.bright - overlap.dim)))
    pilot = median_line(x, y)
    residual = overlap.bright - pilot(overlap.dim)
    count, x, residual, variance = binned_medians(key, overlap.dim, residual, variance)
    y = pilot(x) + residual

    # Besides its noise, a bin is biased by the logarithm, and near a limit by the pixels that crossed it.
    deviation = np.sqrt(variance)
    to_floor = (np.log(dim.air / dim.floor) - np.maximum(x, x + residual)) / deviation
    to_ceiling = (y - np.log(bright.air / min(bright.saturation, 1e30))) / (deviation + 0.01)
    bias = variance / 2 + deviation * (0.03 + np.exp(-np.clip(np.minimum(to_floor, to_ceiling), 0, 50)))
    errors = np.sqrt(np.pi / 2 * variance / count + bias**2 + 2e-4**2)
    if dim.air_from and bright.air_from and x.min() > 0 and abs(pilot(0)) < 0.05 + 0.1 * x.min():
        x, y, errors = np.append(0, x), np.append(0, y), np.append(errors.min(), errors)
    return stiffest_curve(x, y, errors, unit_slope=True)
