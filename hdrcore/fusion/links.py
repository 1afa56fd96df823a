"""The map from one exposure's line integrals to those of the next brighter one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hdrcore.detector.flat_field import Levels
from hdrcore.detector.flux import drifts
from hdrcore.errors import DataError
from hdrcore.frames import Frame
from hdrcore.fusion.curve import Curve, binned_medians, line, median_line, stiffest_curve
from hdrcore.noise import MAD, robust_deviation

METHODS = ("curve", "gray", "log")

LEAST_PIXELS = 50  # for a median to be steady
_MOST_DRIFT = 0.15  # RMS, of a line integral; no working tube drifts more
_COHERENCE = 400  # Noise averages out over the pixels of a region, some twenty by twenty. A bias does not.
_LEAST_LAG = 4  # pixels, between two whose noise is independent though the scintillator blurs
_LEAST_CORRELATION = 0.5  # Under this, two exposures do not rise together.
_THIN = 0.5  # A section with a smaller line integral is thin.
_SOFTER = 1.1  # A link that is steeper than this leads to a plainly softer beam.
_MOST_DISAGREEMENT = 0.7  # of a drift: by how much thin and thick sections may differ about it
_MEDIAN_ERROR = 1.25  # The standard error of a median, over that of a mean.


class Overlap(NamedTuple):
    """The line integrals of the sampled pixels that two exposures both measure, and their variances."""

    dim: np.ndarray
    bright: np.ndarray
    dim_variance: np.ndarray
    bright_variance: np.ndarray


@dataclass(frozen=True)
class Link:
    """A fitted map between neighbours, with the pixels it was fitted to and its figures for the report.

    `bias` is `[2, level]`: line integrals of the dimmer one, and the variance that their disagreement counts as there.
    """

    curve: Curve
    overlap: Overlap
    figures: dict[str, Any]
    bias: np.ndarray

    @cached_property
    def softens(self) -> bool:
        """Whether the brighter one is plainly absorbed more, even in thin sections, where no floor can feign that."""
        thin = max(float(self.overlap.dim.min()), 0)
        return bool(thin < _THIN and self.curve.slope(np.linspace(thin, thin + _THIN, 9)).min() > _SOFTER)

    def less(self, dim: float, bright: float) -> "Link":
        """Return the link after those amounts were taken from the line integrals of its exposures."""
        overlap = self.overlap._replace(dim=self.overlap.dim - dim, bright=self.overlap.bright - bright)
        return Link(Curve(self.curve.x - dim, self.curve.y - bright), overlap, self.figures, self.bias - [[dim], [0]])

    def offset(self, dim: Frame, bright: Frame) -> tuple[float, float]:
        """Return how far the brighter of two frames lies above the curve, and the error of that."""
        some = slice(None, None, 1 + 2 * (dim.values.size // 10_000))
        dim, bright = (Frame(frame.values.ravel()[some], frame.weights.ravel()[some]) for frame in (dim, bright))
        x, y, *variances = overlap_of(dim, bright)
        if len(x) < 20:
            return 0.0, np.inf
        variance = variances[0] + variances[1]
        misfit = (y - self.curve(x))[variance <= np.median(variance)]
        middle = float(np.median(misfit))
        return middle, _MEDIAN_ERROR * robust_deviation(misfit - middle) / np.sqrt(len(misfit))


def overlap_of(dim: Frame, bright: Frame, where: np.ndarray | bool = True) -> Overlap:
    """Return the pixels, within `where`, that are measurements in both frames."""
    both = (dim.weights > 0) & (bright.weights > 0) & where
    return Overlap(dim.values[both], bright.values[both], 1 / dim.weights[both], 1 / bright.weights[both])


def fit_link(dim: Levels, bright: Levels, method: str) -> Link:
    """Fit the map from `dim` to `bright` by one of `METHODS`."""
    frames = dim.sampled(), bright.sampled()
    overlap = overlap_of(*frames)
    x = overlap.dim.astype(np.float64)
    y = overlap.bright.astype(np.float64)
    names = f"{dim.exposure.name} and {bright.exposure.name}"
    if len(x) < LEAST_PIXELS:
        raise DataError(
            f"{names} have no overlap: {len(x)} sampled pixels are neither saturated nor starved in both. "
            "Add an exposure between them, or check `saturation` and `dark`"
        )
    if min(np.ptp(x), np.ptp(y)) == 0 or np.corrcoef(x, y)[0, 1] < _LEAST_CORRELATION:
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
        curve = line(slope, intercept)
        figures = {"slope": slope}
    else:
        curve = _robust_curve(overlap, dim, bright)
        low, high = np.quantile(x, [0.05, 0.95])
        figures = {"slope": (curve(high) - curve(low)) / max(high - low, 1e-9)}
    figures["scatter"] = robust_deviation(y - curve(x))
    bias = _bias(*frames, curve) if method == "curve" else np.zeros((2, 1))
    figures["bias"] = np.sqrt(np.mean(np.interp(x, *bias)) / _COHERENCE)
    figures = {key: float(value) for key, value in figures.items()}
    pair = {"from": dim.exposure.name, "to": bright.exposure.name, "pixels": len(x)}
    return Link(curve, overlap, pair | figures, bias)


def follow_flux(dim: Levels, bright: Levels, link: Link, method: str) -> tuple[Levels, Link]:
    """Match a brighter exposure's flux to the dimmer one's in each sampled view, if it drifts, and fit again.

    A drift moves all pixels alike, and a second material does not. So it is taken from the thinner half of each
    view's overlap and from the thicker, and the two must agree.
    """

    def offsets(lowest: float = -np.inf, highest: float = np.inf) -> np.ndarray:
        """Return each sampled view's offset from the link, and its error, within a range of line integrals."""
        values, weights = dim.sampled()
        weights = weights * ((values > lowest) & (values <= highest))
        views = zip(values, weights, *bright.sampled(), strict=True)
        return np.array([link.offset(Frame(*view[:2]), Frame(*view[2:])) for view in views]).T

    drift, errors = offsets()
    if not drifts(drift, errors) or drift.std() > _MOST_DRIFT:
        return bright, link
    middle = float(np.median(link.overlap.dim))
    thin, _ = offsets(highest=middle)
    thick, _ = offsets(lowest=middle)
    if np.std(thin - thick) > _MOST_DISAGREEMENT * np.std(thick):
        return bright, link
    for iteration, trial in enumerate(("log", "curve", "curve", method)):
        if iteration > 0:
            drift, _ = offsets()
        bright = replace(bright, sample_drift=bright.sample_drift + drift - np.median(drift))
        link = fit_link(dim, bright, trial)
    return bright, link


def _bias(dim: Frame, bright: Frame, curve: Curve) -> np.ndarray:
    """Return what the curve leaves unexplained at each level, beyond noise: the part that nearby pixels share.

    A second material, scatter, a floor, or a part that has moved all leave such a residual.
    """
    lag = max(_LEAST_LAG, dim.values.shape[-1] // 100)
    residual = np.where((dim.weights > 0) & (bright.weights > 0), bright.values - curve(dim.values), np.nan)
    known = np.isfinite(residual[..., lag:] + residual[..., :-lag])
    # The level is that of a third pixel, between the two. Their own noise would sort them.
    right = residual[..., lag:][known]
    left = residual[..., :-lag][known]
    level = dim.values[..., lag // 2 : lag // 2 - lag][known]
    edges = np.linspace(level.min(initial=0), level.max(initial=0), 17)
    points = []
    for group in np.split(np.argsort(level), np.searchsorted(np.sort(level), edges[1:-1])):
        if len(group) >= LEAST_PIXELS:
            most = 2 * np.quantile(np.abs(right[group]), 0.98)  # A few wild pixels are no bias.
            products = np.clip(right[group], -most, most) * np.clip(left[group], -most, most)
            covariance = products.mean() - 3 * products.std() / np.sqrt(len(group))  # at least
            points.append((level[group].mean(), max(covariance, 0)))
    return np.array(points or [(0.0, 0.0)]).T * [[1], [_COHERENCE]]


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
    _, middles, median_residuals = binned_medians(key, key, residual)
    straying = np.abs(residual - np.interp(key, middles, median_residuals))
    count, x, residual, variance, straying = binned_medians(key, overlap.dim, residual, variance, straying)
    y = pilot(x) + residual

    # Besides its noise, a bin is biased by the logarithm, and near a limit by the pixels that crossed it.
    deviation = np.sqrt(variance)
    to_floor = (np.log(dim.air / dim.floor) - np.maximum(x, x + residual)) / deviation
    to_ceiling = (y - np.log(bright.air / min(bright.saturation, 1e30))) / (deviation + 0.01)
    bias = variance / 2 + deviation * (0.03 + np.exp(-np.clip(np.minimum(to_floor, to_ceiling), 0, 50)))
    # Rays that stray beyond their noise hold other materials. Their median is one mix, and not the link.
    mixed = np.maximum((MAD * straying) ** 2 - 2 * variance, 0)
    errors = np.sqrt(np.pi / 2 * variance / count + bias**2 + mixed + 2e-4**2)
    both_know_air = dim.air_from and bright.air_from
    if both_know_air and x.min() > 0 and abs(pilot(0)) < 0.05 + 0.1 * x.min():  # Air is then a point of the link.
        x = np.append(0, x)
        y = np.append(0, y)
        errors = np.append(errors.min(), errors)
    return stiffest_curve(x, y, errors, unit_slope=True)
