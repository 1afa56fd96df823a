"""The holes in one slice of a known outline, from a short arc: where a smooth field is negative.

On a short arc no ray runs along most walls. A prior that charges for surface then drops the thin ones, while one that
charges for bending carries each wall on from where it is seen. The field is Gaussian, with a Matérn spectrum. It
starts undecided, and its threshold is made sharper in stages.

Dunlop, Iglesias and Stuart, "Hierarchical Bayesian level set inversion", Stat. Comput. 27, 1555 (2017).
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage, optimize, special

from hdrcore.frames import Frame
from hdrcore.geometry import Geometry
from hdrcore.iterative.band import Band

ACROSS = 240
"""The voxels across the part for which the lengths below are meant."""

_WEDGE = 75.0  # degrees without a view, from which an arc is short
_BENDING = 2.0  # voxels: the length in the field's spectrum
_SKIN = 2.0, 7.0  # Near the model's surface the field leans to it, by so many deviations, over so many voxels.
_STAGES = (4, 30), (8, 10), (16, 3)  # The threshold's steepness, and the weight of the field's prior.
_STEPS = 100  # in each stage
_GRAY, _SURFACE, _ROUNDED = 1.0, 0.3, 0.03  # The costs of x(1 - x), and of a gradient, whose corner is rounded.
_RAMP = 0.003, 0.1  # Misfits count in proportion to their frequency between these, in cycles a pixel.


def is_short_arc(geometry: Geometry) -> bool:
    """Whether a wide wedge of directions is without a view."""
    angles = np.sort(geometry.angles % 180)
    return bool(np.diff(angles, append=angles[0] + 180).max() > _WEDGE)


def find_holes(band: Band, rays: Frame, model: np.ndarray) -> np.ndarray:
    """Return the share of material in each voxel of a `[y, x, 1]` `model`'s outline. `rays` are thickness in voxels."""
    solid, misfit = model[..., 0] > 0.5, _misfit(band, rays)
    inside = np.maximum(model[..., 0], ndimage.binary_erosion(ndimage.binary_fill_holes(solid)))
    y, x = (np.pi * np.arange(count) / count for count in inside.shape)
    spectrum = (1 + _BENDING**2 * (y[:, None] ** 2 + x**2)) ** -2.0
    spectrum = (spectrum / np.sqrt(np.mean(spectrum**2))).astype(np.float32)
    lean = (_SKIN[0] * np.exp(-ndimage.distance_transform_edt(solid) / _SKIN[1])).astype(np.float32)
    lean[~solid & (inside == 1)] *= -1  # The model's own holes may be missing.

    def shares(modes: np.ndarray, steep: float) -> np.ndarray:
        field = fft.idctn(spectrum * modes.reshape(inside.shape).astype(np.float32), norm="ortho")
        return special.expit(steep * (field + lean))

    def cost(modes: np.ndarray, steep: float, weight: float) -> tuple[float, np.ndarray]:
        share = shares(modes, steep)
        (rays_cost, pull), (surface, tension), gray = misfit(share * inside), _surface(share), share * (1 - share)
        slope = (inside * (pull + _GRAY * (1 - 2 * share)) + _SURFACE * tension) * gray * steep
        total = rays_cost + _SURFACE * surface + _GRAY * np.sum(inside * gray, dtype=float) + weight * modes @ modes / 2
        return total, (spectrum * fft.dctn(slope, norm="ortho")).ravel() + weight * modes

    modes = np.zeros(inside.size)
    for stage in _STAGES:
        modes = optimize.minimize(cost, modes, stage, "L-BFGS-B", True, options={"maxiter": _STEPS}).x
    return (shares(modes, _STAGES[-1][0]) * inside)[..., None]


def _misfit(band: Band, rays: Frame) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """Return the rays' cost for a slice, and its gradient. What a wrong hardening curve would explain is free."""
    (values, weights), views = rays, np.arange(len(rays.values))
    root, count = np.sqrt(np.abs(weights)), values.shape[2]
    ramp = np.minimum((np.arange(count, dtype=np.float32) / (2 * count) + _RAMP[0]) / _RAMP[1], 1)
    depth = np.clip(values / values.max(), 0, 1)
    bends = root * np.stack([depth * (1 - depth), np.sqrt(depth) * (1 - depth), np.ones_like(depth)])
    free = np.linalg.qr((fft.dct(bends, norm="ortho") * np.sqrt(ramp)).reshape(len(bends), -1).T)[0]

    def misfit(share: np.ndarray) -> tuple[float, np.ndarray]:
        residual = band.forward(band.take(share[..., None]), views) - values
        counted = root * ((weights > 0) | (residual < 0))
        left = (fft.dct(counted * residual, norm="ortho") * np.sqrt(ramp)).ravel()
        left -= free @ (left @ free)
        back = counted * fft.idct(left.reshape(values.shape) * np.sqrt(ramp), norm="ortho")
        band.put(band.adjoint(back, views), pull := np.zeros((*share.shape, 1), np.float32))
        return float(np.sum(left**2, dtype=float)) / 2, pull[..., 0]

    return misfit


def _surface(share: np.ndarray) -> tuple[float, np.ndarray]:
    """Return a slice's total variation, and its gradient."""
    down, across = np.diff(share, axis=0)[:, :-1], np.diff(share, axis=1)[:-1]
    size, gradient = np.sqrt(down**2 + across**2 + _ROUNDED**2), np.zeros_like(share)
    gradient[1:, :-1] += down / size
    gradient[:-1, 1:] += across / size
    gradient[:-1, :-1] -= (down + across) / size
    return float(size.sum(dtype=float)), gradient
