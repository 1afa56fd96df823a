"""The line integral that a thickness of the material gives, fitted to rays of known thickness."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from hdrcore.errors import DataError
from hdrcore.frames import spread
from hdrcore.fusion.curve import Curve
from hdrcore.noise import MAD

MODELS = ("monotone", "polynomial")

_BINS = 64
_BLIND = 0.1  # The data say nothing where one ray's noise is this share of the thickness.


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
        x, y = self.curve.x, self.curve.y
        share = np.minimum((y - y[0]) / (self.curve(min(self.usable, x[-1])) - y[0]), 1)
        return replace(self, curve=Curve(x, y[0] + (y - y[0]) * (1 + (factor - 1) * share)))


class Points(NamedTuple):
    """Some of the rays that a response was fitted to."""

    thickness: np.ndarray
    values: np.ndarray


def fit_response(
    thickness: np.ndarray, values: np.ndarray, weights: np.ndarray, model: str = "monotone", flawed: bool = True
) -> tuple[Response, Points]:
    """Fit `[view, row, column]` line integrals against thickness. With `flawed`, the part may lack material."""
    # Where the thickness changes fast, blur and the least error of position spoil a ray.
    doubt = steepness(thickness).ravel() / 2
    thickness, values, weights = thickness.ravel(), values.ravel(), weights.ravel()
    inside = thickness > 1e-6 * thickness.max()
    valid = inside & (weights > 0)
    if np.count_nonzero(valid) < 100:
        raise DataError("too few valid rays pass through the CAD model to calibrate from")
    edges = np.linspace(thickness[valid].min(), 1.0001 * np.quantile(thickness[valid], 0.999), _BINS + 1)
    guess = np.median(values[valid] / thickness[valid])
    usable_rays = np.flatnonzero(inside)[:: 1 + np.count_nonzero(inside) // 400_000]
    order = usable_rays[np.argsort(thickness[usable_rays])]
    bins = []
    for group in np.split(order, np.searchsorted(thickness[order], edges[1:]))[:-1]:
        good = group[weights[group] > 0]
        if len(good) >= 8 and len(good) > 0.5 * len(group):
            good = good[doubt[good] <= 2 * np.quantile(doubt[good], 0.3) + 1e-9]
            bins.append((good, np.median(thickness[good]), len(good) / len(group), np.mean(weights[group] < 0)))
    if len(bins) < 2:
        raise DataError("the rays through the CAD model are of too few thicknesses to calibrate from")

    air = np.flatnonzero(~inside & (doubt == 0) & (weights > 0))
    x = np.array([entry[1] for entry in bins])
    slopes, curve = np.full(len(x), guess), None
    for _ in range(2):
        y, errors, noise = np.array(
            [
                _level(values[rays] - slope * (thickness[rays] - at), 1 / weights[rays], slope * doubt[rays], flawed)
                for (rays, at, *_), slope in zip(bins, slopes, strict=True)
            ]
        ).T
        # Once noise carries rays across the limit, those that are left read too low.
        errors = np.hypot(errors, noise * np.minimum(5 * np.array([entry[3] for entry in bins]), 1))
        known = (
            (x, y, errors)
            if len(air) < 50
            else (np.r_[0, x], np.r_[np.median(values[air]), y], np.r_[errors.min(), errors])
        )
        curve = _polynomial(*known) if model == "polynomial" else _mixture(*known, flawed=flawed)
        slopes = (curve(x * 1.01) - curve(x)) / (0.01 * x)
    assert curve is not None

    telling = np.flatnonzero((noise < _BLIND * slopes * x) & (x <= curve.x[-1]))
    last = telling[-1] if len(telling) else len(x) - 1
    usable = float(min(edges[-1] if last == len(x) - 1 and x[-1] > edges[-2] else x[last], curve.x[-1]))
    at = usable * np.linspace(0, 1, 129) ** 1.5
    curve, blind = Curve(at, curve(at)), bool(np.mean(thickness[inside] > 1.05 * usable) > 0.002)
    used = np.flatnonzero(valid & (thickness <= usable))
    r_squared = 1 - np.mean((values[used] - curve(thickness[used])) ** 2) / max(np.var(values[used]), 1e-30)
    shown = np.flatnonzero(inside & (weights != 0))
    shown = shown[spread(len(shown), 20_000)]
    return Response(curve, usable, blind, r_squared=float(r_squared)), Points(thickness[shown], values[shown])


def steepness(images: np.ndarray) -> np.ndarray:
    """Return about how much `[view, row, column]` images change from each pixel to the next."""
    window = (1, 3 if images.shape[1] > 1 else 1, 3)
    return (ndimage.maximum_filter(images, window) - ndimage.minimum_filter(images, window)) / 2


def _level(values: np.ndarray, variances: np.ndarray, doubts: np.ndarray, flawed: bool) -> tuple[float, float, float]:
    """Return the value of one bin's sound rays, its error, and one ray's noise.

    Voids that the model lacks only lower a ray. So in a flawed part, the highest cluster is the sound one.
    """
    noise, doubt = float(np.sqrt(np.median(variances))), float(np.median(doubts))
    centre = float(np.quantile(values, 0.9 if flawed else 0.5))
    width = 2 * np.hypot(noise, doubt) + 0.002 * abs(centre) if flawed else 3 * MAD * np.median(np.abs(values - centre))
    near = values
    for _ in range(30):
        near = values[np.abs(values - centre) <= max(width, np.abs(values - centre).min())]
        centre, before = float(near.mean()), centre
        if abs(centre - before) < 1e-3 * width:
            break
    # A thin cluster may be no more than the least flawed rays.
    thin = max(0.0, 0.3 - len(near) / len(values)) * float(values.std())
    return (
        centre,
        float(np.sqrt(noise**2 / len(near) + (0.1 * doubt) ** 2 + thin**2 + (3e-4 * centre) ** 2 + 1e-12)),
        noise,
    )


def _mixture(x: np.ndarray, y: np.ndarray, errors: np.ndarray, *, flawed: bool) -> Curve:
    """Fit -ln of a sum of decays with positive shares, as any spectrum gives: it rises, and bends one way."""
    mean = max(np.ptp(y), 1e-9) / np.ptp(x)
    rates = mean * np.r_[0, np.geomspace(0.3, 8, 90)]
    design, weights = np.exp(y[:, None] - y[0] - np.outer(x - x[0], rates)), 1 / errors
    for _ in range(8):
        scale = np.linalg.norm(design * weights[:, None], axis=0)
        shares = nnls(design * weights[:, None] / scale, weights, maxiter=5000)[0] / scale
        excess = np.log(design @ shares) / errors  # above 0 where the bin reads higher than the curve
        spread_ = max(1.0, MAD * float(np.median(np.abs(excess))))
        weights = 1 / errors / np.sqrt(1 + (excess / spread_ / np.where(flawed & (excess < 0), 1, 3)) ** 2)
    at = 1.05 * x[-1] * np.linspace(0, 1, 513) ** 1.5
    return Curve(
        at, y[0] - np.log(np.exp(-np.outer(at - x[0], rates[shares > 0])) @ shares[shares > 0]) + 1e-4 * mean * at
    )


def _polynomial(x: np.ndarray, y: np.ndarray, errors: np.ndarray) -> Curve:
    """Fit the paper's polynomial of degree five, and keep it as far as it rises."""
    at = np.linspace(0, 1.05 * x[-1], 513)
    values = np.polynomial.Polynomial.fit(x, y, min(5, len(x) - 1), w=1 / np.maximum(errors, np.median(errors)))(at)
    count = int(np.argmax(np.append(np.diff(values) <= 0, True))) + 1
    if count < 16:
        raise DataError("the polynomial does not rise with the thickness; use the monotone curve")
    return Curve(at[:count], values[:count])
