"""Ring artefacts in a delivered slice.

A ring is the same all round the axis, and so is a tube or a battery's roll. But only an artefact goes on through the
air, and only an artefact dips under it. So the air tells how strong the rings are, and what the material shows counts
only as far as the air bears it out.
"""

import numpy as np
from scipy import ndimage

from hdrcore.checks.slices import Slice
from hdrcore.noise import robust_deviation
from hdrcore.verdict import Check, judged

_RINGS = (0.05, 0.25)  # RMS, of the part's contrast. From the first, they pass for layers and hide pores.
_DIRECTIONS = 96  # in each half of a circle; a scan of half a turn makes half rings
_LEAST_ARC = 12  # of those directions, to take a median over
_LEAST_RADII = 8
_NEAR_THE_AXIS = 3  # voxels; a ring that small is a speck
_SURE = 2  # standard errors, by which the rings must pass what noise makes
_BORNE_OUT = 2.5  # times the air's rings; pixels err more behind a part than in the open beam


def ring_level(one: Slice, noise: np.ndarray | None) -> float | None:
    """Return the RMS of the rings over the part, as a share of its contrast; None if too little air shows.

    `noise` is a slice of that alone, if one is at hand. It tells how much of a ring chance makes.
    """
    radii, places = _polar(one)
    values = ndimage.map_coordinates(one.values, places, order=1)
    air, inside = (ndimage.map_coordinates(mask, places, order=0) for mask in (one.air, one.inside))
    in_air, air_noise = _ring_profile(values, air, radii)
    known = np.isfinite(in_air)
    if np.count_nonzero(known) < _LEAST_RADII or not inside.any():
        return None
    # An error of the detector makes a ring whose height falls with the root of its radius. So does noise.
    strength = float(np.mean((2 * np.minimum(in_air, 0) ** 2 * radii)[known]))
    chance = float(np.mean((air_noise**2 * radii)[known]))
    if noise is not None:
        by_noise, _ = _ring_profile(ndimage.map_coordinates(noise, places, order=1), air, radii)
        chance = max(chance, float(np.mean((by_noise**2 * radii)[known])))
    chance *= 1 + _SURE * np.sqrt(5 / np.count_nonzero(known))  # The square of a dip varies by the root of 5.
    area = inside.mean(axis=1) * radii
    expected = float(np.sum(area * max(strength - chance, 0) / radii) / area.sum())

    in_material, material_noise = _ring_profile(values, inside, radii)
    known = np.isfinite(in_material)
    if np.count_nonzero(known) < _LEAST_RADII:
        return float(np.sqrt(expected)) / one.level
    shown = float(np.average((in_material**2 - material_noise**2)[known], weights=area[known]))
    return float(np.sqrt(np.clip(shown, expected / _BORNE_OUT**2, expected * _BORNE_OUT**2))) / one.level


def check_rings(level: float | None) -> Check:
    """Judge the rings' level."""
    if level is None:
        return Check("rings", None)
    advice = (
        f"ring artefacts reach {level:.0%} of the part's contrast, so faint flaws may be hidden or feigned; "
        "take new flat and dark fields, with many frames"
    )
    return judged("rings", level, _RINGS, advice)


def _polar(one: Slice) -> tuple[np.ndarray, np.ndarray]:
    """Return `[half, radius]` in voxels, and the indices `[(y, x), half, direction, radius]` of circles."""
    x0, y0, _ = -one.grid.origin / one.grid.voxel
    _, y, x = one.grid.coordinates()
    distances = np.hypot(x[0], y[0])[one.seen] / one.grid.voxel
    along = np.arange(max(distances.min(), _NEAR_THE_AXIS), max(distances.max(), _NEAR_THE_AXIS + 1))
    angles = np.pi * np.arange(2 * _DIRECTIONS).reshape(2, -1, 1) / _DIRECTIONS
    return np.array([along, along]), np.array([y0 + along * np.sin(angles), x0 + along * np.cos(angles)])


def _ring_profile(values: np.ndarray, used: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `[half, radius]`: what each half circle has in common beyond those around it, and the chance in that."""
    counts = used.sum(axis=1)
    ordered = np.sort(np.where(used, values, np.inf), axis=1)
    medians = np.take_along_axis(ordered, counts[:, None] // 2 % _DIRECTIONS, axis=1)[:, 0]
    profile = np.full(counts.shape, np.nan)
    for half, enough in enumerate(counts >= _LEAST_ARC):
        own = medians[half, enough]
        if len(own) >= _LEAST_RADII // 2:
            profile[half, enough] = own - ndimage.median_filter(own, max(9, len(enough) // 4), mode="reflect")
    scatter = robust_deviation((values - medians[:, None])[used])
    independent = counts * np.minimum(np.pi * radii / _DIRECTIONS, 1)  # Near the axis, directions share voxels.
    return profile, 1.25 * scatter / np.sqrt(np.maximum(independent, 1))  # A median is 1.25 times as noisy as a mean.
