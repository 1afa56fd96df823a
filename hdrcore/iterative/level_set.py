"""Limited-angle CT by a level set: the holes in one slice of a known outline are where a smooth field is negative.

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
_SURFACE_BIAS = 2.0  # At the model's surface, the field leans toward the model by so many deviations.
_BIAS_DEPTH = 7.0  # voxels, over which that bias falls off
_STAGES = (4, 30), (8, 10), (16, 3)  # The threshold's steepness, and the weight of the field's prior.
_STEPS = 100  # in each stage
_GRAY_COST = 1.0  # The weight of x (1 - x), which is 0 in air and in material.
_SURFACE_COST = 0.3  # The weight of the total variation.
_ROUNDING = 0.03  # The total variation is rounded off below this gradient, so that it has a derivative.

# Misfits count in proportion to their frequency between these two, in cycles a pixel.
_RAMP_START = 0.003
_RAMP_END = 0.1


def is_short_arc(geometry: Geometry) -> bool:
    """Whether a wide wedge of directions is without a view."""
    angles = np.sort(geometry.angles % 180)
    return bool(np.diff(angles, append=angles[0] + 180).max() > _WEDGE)


def find_holes(band: Band, rays: Frame, model: np.ndarray) -> np.ndarray:
    """Return the share of material in each voxel of a `[y, x, 1]` `model`'s outline. `rays` are thickness in voxels."""
    solid = model[..., 0] > 0.5
    misfit = _misfit(band, rays)
    inside = np.maximum(model[..., 0], ndimage.binary_erosion(ndimage.binary_fill_holes(solid)))
    y, x = (np.pi * np.arange(count) / count for count in inside.shape)
    spectrum = (1 + _BENDING**2 * (y[:, None] ** 2 + x**2)) ** -2.0
    spectrum = (spectrum / np.sqrt(np.mean(spectrum**2))).astype(np.float32)
    bias = (_SURFACE_BIAS * np.exp(-ndimage.distance_transform_edt(solid) / _BIAS_DEPTH)).astype(np.float32)
    bias[~solid & (inside == 1)] *= -1  # The model's own holes may be missing.

    def shares(modes: np.ndarray, steepness: float) -> np.ndarray:
        field = fft.idctn(spectrum * modes.reshape(inside.shape).astype(np.float32), norm="ortho")
        return special.expit(steepness * (field + bias))

    def cost(modes: np.ndarray, steepness: float, weight: float) -> tuple[float, np.ndarray]:
        """Return the cost of the field with these cosine modes, and its gradient."""
        share = shares(modes, steepness)
        rays_cost, rays_gradient = misfit(share * inside)
        surface, surface_gradient = _total_variation(share)
        gray = share * (1 - share)
        gray_cost = _GRAY_COST * np.sum(inside * gray, dtype=float)
        total = rays_cost + _SURFACE_COST * surface + gray_cost + weight * modes @ modes / 2
        by_share = inside * (rays_gradient + _GRAY_COST * (1 - 2 * share)) + _SURFACE_COST * surface_gradient
        by_field = by_share * gray * steepness
        return total, (spectrum * fft.dctn(by_field, norm="ortho")).ravel() + weight * modes

    modes = np.zeros(inside.size)
    for stage in _STAGES:
        modes = optimize.minimize(cost, modes, stage, method="L-BFGS-B", jac=True, options={"maxiter": _STEPS}).x
    final_steepness, _ = _STAGES[-1]
    return (shares(modes, final_steepness) * inside)[..., None]


def _misfit(band: Band, rays: Frame) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """Return the rays' cost for a slice, and its gradient. What a wrong hardening curve would explain is free."""
    values, weights = rays
    views = np.arange(len(rays.values))
    root_weights = np.sqrt(np.abs(weights))
    count = values.shape[2]
    frequencies = np.arange(count, dtype=np.float32) / (2 * count)
    ramp = np.minimum((frequencies + _RAMP_START) / _RAMP_END, 1)
    depth = np.clip(values / values.max(), 0, 1)
    bends = root_weights * np.stack([depth * (1 - depth), np.sqrt(depth) * (1 - depth), np.ones_like(depth)])
    hardening_basis = np.linalg.qr((fft.dct(bends, norm="ortho") * np.sqrt(ramp)).reshape(len(bends), -1).T)[0]

    def misfit(share: np.ndarray) -> tuple[float, np.ndarray]:
        residual = band.forward(band.take(share[..., None]), views) - values
        counted = root_weights * ((weights > 0) | (residual < 0))
        filtered = (fft.dct(counted * residual, norm="ortho") * np.sqrt(ramp)).ravel()
        filtered -= hardening_basis @ (filtered @ hardening_basis)
        back = counted * fft.idct(filtered.reshape(values.shape) * np.sqrt(ramp), norm="ortho")
        gradient = np.zeros((*share.shape, 1), np.float32)
        band.put(band.adjoint(back, views), gradient)
        return float(np.sum(filtered**2, dtype=float)) / 2, gradient[..., 0]

    return misfit


def _total_variation(share: np.ndarray) -> tuple[float, np.ndarray]:
    """Return a slice's total variation, and its gradient."""
    down = np.diff(share, axis=0)[:, :-1]
    across = np.diff(share, axis=1)[:-1]
    size = np.sqrt(down**2 + across**2 + _ROUNDING**2)
    gradient = np.zeros_like(share)
    gradient[1:, :-1] += down / size
    gradient[:-1, 1:] += across / size
    gradient[:-1, :-1] -= (down + across) / size
    return float(size.sum(dtype=float)), gradient
