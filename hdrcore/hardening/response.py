"""The beam-hardening curve: the line integral that a thickness of the material gives.

It is fitted to rays whose thickness is known, mostly from a CAD model. The rays are binned by thickness, each bin gives
one robust level, and a curve is fitted to those levels. See docs/methods.md for the paper that this starts from.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from hdrcore.errors import DataError
from hdrcore.frames import spread
from hdrcore.fusion.curve import Curve
from hdrcore.noise import robust_deviation

MODELS = ("monotone", "polynomial")

_BINS = 64
_BLIND = 0.1  # The data say nothing where one ray's noise is this share of the thickness.
_GRAZING = 1e-6  # of the greatest thickness. A ray with less misses the part.
_LEAST_RAYS = 100  # valid ones through the part
_MOST_RAYS = 400_000  # More are thinned out, to save time.
_LEAST_IN_A_BIN = 8  # valid rays
_LEAST_VALID = 0.5  # of a bin's rays. Where more are lost, the rest are no fair sample.
_LEAST_AIR_RAYS = 50  # With so many, air gives the curve a point at no thickness.
_BEYOND = 1.05  # A ray that is so many times the usable thickness is clearly beyond the curve.
_MOST_BEYOND = 0.002  # the share of such rays from which a response is blind
_SHOWN_RAYS = 20_000  # that are kept for the report's figure
_FULL_CLUSTER = 0.3  # of a bin's rays. A thinner cluster may be no more than the least flawed ones.
_LEAST_RISING = 16  # of a polynomial's 513 points


@dataclass(frozen=True)
class Response:
    """A rising curve from thickness in mm to the measured line integral.

    Attributes
    ----------
    usable
        The thickness up to which the curve rests on data. It goes on straight from there.
    blind
        Whether thicker rays were seen, and told nothing. Values beyond `usable` are then only lower bounds.
    """

    curve: Curve
    usable: float
    blind: bool = False
    kv: float | None = None
    r_squared: float | None = None

    def bent(self, factor: float) -> "Response":
        """Return the response with its thick end multiplied by `factor`, and its slope at air unchanged."""
        x = self.curve.x
        y = self.curve.y
        share = np.minimum((y - y[0]) / (self.curve(min(self.usable, x[-1])) - y[0]), 1)
        return replace(self, curve=Curve(x, y[0] + (y - y[0]) * (1 + (factor - 1) * share)))


class Points(NamedTuple):
    """Some of the rays that a response was fitted to."""

    thickness: np.ndarray
    values: np.ndarray


class _Bin(NamedTuple):
    """The flat indices of rays of about one `thickness`, and the share of the bin's rays that are `starved`."""

    rays: np.ndarray
    thickness: float
    starved: float


def fit_response(
    thickness: np.ndarray, values: np.ndarray, weights: np.ndarray, model: str = "monotone", flawed: bool = True
) -> tuple[Response, Points]:
    """Fit `[view, row, column]` line integrals against thickness in mm. With `flawed`, the part may lack material."""
    # Where the thickness changes fast, blur and the least error of position spoil a ray.
    thickness_errors = steepness(thickness).ravel() / 2
    thickness = thickness.ravel()
    values = values.ravel()
    weights = weights.ravel()
    inside = thickness > _GRAZING * thickness.max()
    valid = inside & (weights > 0)
    if np.count_nonzero(valid) < _LEAST_RAYS:
        raise DataError("too few valid rays pass through the CAD model to calibrate from")
    edges = np.linspace(thickness[valid].min(), 1.0001 * np.quantile(thickness[valid], 0.999), _BINS + 1)
    bins = _bin_rays(thickness, thickness_errors, weights, inside, edges)
    air = values[~inside & (thickness_errors == 0) & (weights > 0)]

    # Each ray is moved along the curve to its bin's thickness. That takes the curve's slope, so it is fitted twice.
    centres = np.array([group.thickness for group in bins])
    starved = np.array([group.starved for group in bins])
    slopes = np.full(len(bins), np.median(values[valid] / thickness[valid]))
    for _ in range(2):
        measured = []
        for (rays, centre, _), slope in zip(bins, slopes, strict=True):
            moved = values[rays] - slope * (thickness[rays] - centre)
            measured.append(_level(moved, 1 / weights[rays], slope * thickness_errors[rays], flawed))
        levels, errors, noise = np.array(measured).T
        # Once noise carries rays across the limit of starvation, those that are left read too low.
        errors = np.hypot(errors, noise * np.minimum(5 * starved, 1))
        curve = _fit_curve(centres, levels, errors, air, model, flawed)
        slopes = (curve(centres * 1.01) - curve(centres)) / (0.01 * centres)

    informative = (noise < _BLIND * slopes * centres) & (centres <= curve.x[-1])
    usable = float(min(_data_end(centres, informative, edges), curve.x[-1]))
    knots = usable * np.linspace(0, 1, 129) ** 1.5
    curve = Curve(knots, curve(knots))
    blind = bool(np.mean(thickness[inside] > _BEYOND * usable) > _MOST_BEYOND)

    used = np.flatnonzero(valid & (thickness <= usable))
    r_squared = 1 - np.mean((values[used] - curve(thickness[used])) ** 2) / max(np.var(values[used]), 1e-30)
    shown = np.flatnonzero(inside & (weights != 0))
    shown = shown[spread(len(shown), _SHOWN_RAYS)]
    return Response(curve, usable, blind, r_squared=float(r_squared)), Points(thickness[shown], values[shown])


def _bin_rays(
    thickness: np.ndarray, thickness_errors: np.ndarray, weights: np.ndarray, inside: np.ndarray, edges: np.ndarray
) -> list[_Bin]:
    """Sort the rays `inside` the part into bins of thickness. A bin keeps the valid rays whose thickness is surest."""
    rays = np.flatnonzero(inside)[:: 1 + np.count_nonzero(inside) // _MOST_RAYS]
    rays = rays[np.argsort(thickness[rays])]
    bins = []
    for group in np.split(rays, np.searchsorted(thickness[rays], edges[1:]))[:-1]:
        valid = group[weights[group] > 0]
        if len(valid) >= _LEAST_IN_A_BIN and len(valid) > _LEAST_VALID * len(group):
            largest_error = 2 * np.quantile(thickness_errors[valid], 0.3) + 1e-9
            surest = valid[thickness_errors[valid] <= largest_error]
            bins.append(_Bin(surest, np.median(thickness[surest]), float(np.mean(weights[group] < 0))))
    if len(bins) < 2:
        raise DataError("the rays through the CAD model are of too few thicknesses to calibrate from")
    return bins


def _data_end(centres: np.ndarray, informative: np.ndarray, edges: np.ndarray) -> float:
    """Return the thickness of the last informative bin; its far edge, if it is the last that there could be."""
    last = centres[informative][-1] if informative.any() else centres[-1]
    return edges[-1] if last > edges[-2] else last


def steepness(images: np.ndarray) -> np.ndarray:
    """Return about how much `[view, row, column]` images change from each pixel to the next."""
    window = (1, 3 if images.shape[1] > 1 else 1, 3)
    return (ndimage.maximum_filter(images, window) - ndimage.minimum_filter(images, window)) / 2


def _level(
    values: np.ndarray, variances: np.ndarray, edge_errors: np.ndarray, flawed: bool
) -> tuple[float, float, float]:
    """Return the value of one bin's sound rays, its error, and one ray's noise. The value is found by mean shift.

    Voids that the model lacks only lower a ray. So in a flawed part, the highest cluster is the sound one.
    `edge_errors` is how far each value may be off because its thickness is.
    """
    noise = float(np.sqrt(np.median(variances)))
    edge_error = float(np.median(edge_errors))
    if flawed:
        centre = float(np.quantile(values, 0.9))
        width = 2 * np.hypot(noise, edge_error) + 0.002 * abs(centre)
    else:
        centre = float(np.quantile(values, 0.5))
        width = 3 * robust_deviation(values - centre)
    for _ in range(30):
        distances = np.abs(values - centre)
        cluster = values[distances <= max(width, distances.min())]
        before = centre
        centre = float(cluster.mean())
        if abs(centre - before) < width / 1000:
            break
    thinness = max(0.0, _FULL_CLUSTER - len(cluster) / len(values)) * float(values.std())
    variance = noise**2 / len(cluster) + (0.1 * edge_error) ** 2 + thinness**2 + (3e-4 * centre) ** 2 + 1e-12
    return centre, float(np.sqrt(variance)), noise


def _fit_curve(
    thickness: np.ndarray, levels: np.ndarray, errors: np.ndarray, air: np.ndarray, model: str, flawed: bool
) -> Curve:
    """Fit one of `MODELS` to the bins' levels, and to the values of the rays through `air`."""
    if len(air) >= _LEAST_AIR_RAYS:
        thickness = np.r_[0, thickness]
        levels = np.r_[np.median(air), levels]
        errors = np.r_[errors.min(), errors]
    if model == "polynomial":
        return _polynomial(thickness, levels, errors)
    return _mixture(thickness, levels, errors, flawed=flawed)


def _mixture(x: np.ndarray, y: np.ndarray, errors: np.ndarray, *, flawed: bool) -> Curve:
    """Fit -ln of a sum of decays with positive shares, as any spectrum gives: it rises, and bends one way.

    The fit is reweighted against outliers. In a `flawed` part, a bin that reads low is sooner taken for one.
    """
    mean_slope = max(np.ptp(y), 1e-9) / np.ptp(x)
    rates = mean_slope * np.r_[0, np.geomspace(0.3, 8, 90)]
    design = np.exp(y[:, None] - y[0] - np.outer(x - x[0], rates))
    weights = 1 / errors
    for _ in range(8):
        scale = np.linalg.norm(design * weights[:, None], axis=0)
        shares = nnls(design * weights[:, None] / scale, weights, maxiter=5000)[0] / scale
        excess = np.log(design @ shares) / errors  # above 0 where the bin reads higher than the curve
        deviation = max(1.0, robust_deviation(excess))
        tolerance = np.where(flawed & (excess < 0), 1, 3)
        weights = 1 / errors / np.sqrt(1 + (excess / deviation / tolerance) ** 2)
    knots = 1.05 * x[-1] * np.linspace(0, 1, 513) ** 1.5
    transmission = np.exp(-np.outer(knots - x[0], rates[shares > 0])) @ shares[shares > 0]
    least_rise = 1e-4 * mean_slope * knots  # It keeps the curve invertible where scatter flattens it.
    return Curve(knots, y[0] - np.log(transmission) + least_rise)


def _polynomial(x: np.ndarray, y: np.ndarray, errors: np.ndarray) -> Curve:
    """Fit the paper's polynomial of degree five, and keep it as far as it rises."""
    knots = np.linspace(0, 1.05 * x[-1], 513)
    weights = 1 / np.maximum(errors, np.median(errors))
    values = np.polynomial.Polynomial.fit(x, y, min(5, len(x) - 1), w=weights)(knots)
    rising = int(np.argmax(np.append(np.diff(values) <= 0, True))) + 1
    if rising < _LEAST_RISING:
        raise DataError("the polynomial does not rise with the thickness; use the monotone curve")
    return Curve(knots[:rising], values[:rising])
