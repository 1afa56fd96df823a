"""Streaks and bands in a delivered slice: in the air, where nothing can read under 0, and between dense inserts."""

import numpy as np
from scipy import ndimage

from hdrcore.checks.slices import Slice, typical_level
from hdrcore.coarse.volume import RoughFdk
from hdrcore.geometry import Grid, parallel_beam
from hdrcore.geometry.coverage import Coverage
from hdrcore.geometry.views import Geometry
from hdrcore.projection.siddon import project
from hdrcore.threads import Workers
from hdrcore.verdict import Check, judged

_STREAKS = (0.04, 0.25)  # RMS, of the part's contrast. Sound scans stay under 0.03, and the peaks are far higher.
_BANDS = (0.45, 0.7)  # of the lighter material's value. At a half, a band is taken for a crack.
_WORTH_TELLING = 0.25  # likewise
_SHOWN = 0.08  # likewise; a fitted band that is fainter may be chance
_NEAR_THE_PART = 0.15  # of the slice's width; streaks further out in the air do no harm
_NOISE_MAY_BE = 1.4  # times its estimated power, in a patch of air
_FINEST = 500  # The slice is blurred by its width over this: the fine lines of a large slice's views feign nothing.
_MOST_INSERTS = 0.25  # of the lighter material's area; more is a part of its own, such as a wall around a pulp
_TOO_FEW = 6  # voxels by which the field's rim moves from one view to the next, from which FDK has streaks
_LIKE = 8  # A material that is so many times lighter than the part's is looked for by itself,
_DENSEST = 50  # and one that is so many times lighter is a holder of foam.
_DENSE = 2.0  # times the part's level; hardening's bright skin stays under it
_SIDE = 192  # voxels, to which a slice is reduced for the model of its bands
_DIRECTIONS = 120
_LEAST_PIXELS = 100


def streak_level(one: Slice, noise: np.ndarray | None) -> float | None:
    """Return the RMS of the streaks around the part, as a share of its contrast; None if too little air shows.

    Only dips under the air's level are counted, twice: what rises over it may be a holder. `noise` is a slice of that
    alone, if one is at hand.
    """
    reach = 2 * round(_NEAR_THE_PART * len(one.values) / 2) + 7
    around = one.air & ndimage.maximum_filter(one.inside, reach)
    if np.count_nonzero(around) < _LEAST_PIXELS:
        return None
    width = max(one.smoothing, len(one.values) / _FINEST)
    values = ndimage.gaussian_filter(one.values, width)[around]
    dips = 2 * np.mean(np.minimum(values - min(float(np.median(values)), 0), 0) ** 2, dtype=np.float64)
    by_chance = 0.0 if noise is None else np.mean(ndimage.gaussian_filter(noise, width)[around] ** 2)
    return float(np.sqrt(max(dips - _NOISE_MAY_BE * by_chance, 0))) / one.level


def band_depth(one: Slice) -> float:
    """Return how deep the dark bands that dense inserts cast reach into the lighter material, as a share of its value.

    Hardening and scatter take from a ray about the square of its path through the inserts. The image of that is fitted
    to the material and the air around them, so what the part itself holds there counts only by chance.
    """
    factor = -(-max(one.values.shape) // _SIDE)
    image, seen = (_shrunk(array, factor) for array in (one.smooth, one.seen.astype(np.float32)))
    level = _lighter_level(image * (seen > 0.99), one.level)
    inserts = (image > _DENSE * level) & (seen > 0.99)
    if not inserts.any():
        return 0.0
    clear = (seen > 0.99) & ~ndimage.maximum_filter(inserts, 7)
    body = ndimage.binary_fill_holes(ndimage.binary_closing(image > level / 2, iterations=2))
    material = clear & ndimage.minimum_filter(body, 5) & (image > level / 5)
    air = clear & ~ndimage.maximum_filter(body, 5)
    if np.count_nonzero(material) < max(_LEAST_PIXELS, np.count_nonzero(inserts) / _MOST_INSERTS):
        return 0.0

    geometry = parallel_beam(
        1.0, (1, round(1.42 * max(image.shape))), (np.arange(_DIRECTIONS) + 0.5) * 180 / _DIRECTIONS
    )
    grid = Grid((1, *image.shape), 1.0)
    paths = project(image * inserts / level, geometry, grid, threads=1)
    bands = ndimage.gaussian_filter(RoughFdk(geometry, Workers(), grid=grid)(paths**2)[0], 1)
    used = material | air
    design = np.column_stack([bands[used], material[used], air[used]])
    values = ndimage.gaussian_filter(image, 1)[used] / level
    weights = np.ones(len(values))
    for _ in range(4):  # Holes and other materials are outliers to the fit.
        amounts = np.linalg.lstsq(design * weights[:, None], values * weights)[0]
        misfits = values - design @ amounts
        weights = 1 / np.sqrt(1 + (misfits / (4 * np.median(np.abs(misfits)) + 1e-6)) ** 2)
    fitted = float(-amounts[0] * (np.quantile(bands[material], 0.995) - np.median(bands[material])))
    if fitted < _SHOWN:
        return max(fitted, 0.0)
    # Where rays are starved, a band is much deeper than the square of their path says. So it is read off the slice.
    within = body & ~ndimage.maximum_filter(inserts, 5)
    darkest = within & (bands >= np.quantile(bands[within], 0.998))
    return max(fitted, float(amounts[1] - np.median(image[darkest]) / level))


def has_too_few_views(geometry: Geometry, grid: Grid) -> bool:
    """Return whether FDK is sure to make streaks on a grid."""
    step = np.radians(np.median(Coverage.of(geometry.angles).shares))
    return bool(step * geometry.default_grid(grid.voxel).shape[2] / 2 > _TOO_FEW)


def check_streaks(level: float | None, too_few_views: bool) -> Check:
    """Judge the streaks' level. Too few views are named as the cause only where they are sure to make streaks."""
    if level is None:
        return Check("streaks", None)
    advice = f"streaks reach {level:.0%} of the part's contrast, so they may be taken for surfaces or flaws"
    if too_few_views:
        advice += "; there are too few views for FDK at this voxel size, so take more, or use --method bayes"
    return judged("streaks", level, _STREAKS, advice)


def check_bands(depth: float, corrected: bool) -> Check:
    """Judge the depth of the bands that inserts cast."""
    remedy = "scan at a higher voltage, with a filter" if corrected else 'list the materials, such as ["auto", "auto"]'
    advice = (
        f"dense inserts cast dark bands (metal artefacts) that take {min(depth, 1):.0%} off the material around them, "
        f"so flaws there may be hidden or feigned; {remedy}"
    )
    return judged("metal", depth, _BANDS, advice)._replace(advice=advice if depth > _WORTH_TELLING else None)


def _lighter_level(image: np.ndarray, level: float) -> float:
    """Return the value of the material that fills most of the part. Inserts may hold more of its attenuation."""
    dense = image > level / _LIKE
    if not dense.any():
        return level
    if np.count_nonzero(ndimage.minimum_filter(dense, 5)) >= _LEAST_PIXELS:
        return min(float(np.median(image[dense])), level)
    lighter = typical_level(image[~ndimage.maximum_filter(dense, 3)])
    return lighter if lighter > level / _DENSEST else level


def _shrunk(image: np.ndarray, factor: int) -> np.ndarray:
    rows, columns = (size // factor for size in image.shape)
    return image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor).mean(axis=(1, 3))
