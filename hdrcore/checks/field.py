"""What the views hold and lack: air, the whole width of the part, enough directions, and rays that got through."""

import numpy as np
from scipy import ndimage

from hdrcore.coarse.residual import blurred
from hdrcore.coarse.sample import CoarseViews, Sample
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.coverage import Coverage
from hdrcore.geometry.detectors import long_sides
from hdrcore.noise import pixel_noise
from hdrcore.projection.siddon import project
from hdrcore.verdict import Check, judged

_AIR = (0.05, 0.3)  # Of the part's largest line integral: the error that air's level puts into the volume.
_FLAT = 0.004  # Of that too: the most that air changes from one small pixel to the next.
_CUT_OFF = (0.24, np.inf)  # Of a shadow's usual depth, at the detector's edge: a round part 3% too wide.
_SHOWS_THE_PART = 0.2  # of the deepest shadows
_STARVED = (0.01, 0.15)  # of the rays through the part
_FILLED = (0.05, 0.5)  # likewise, if a model fills them
_OUTSIDE_THE_GRID = (0.02, 0.2)  # of the rays through the part
_LEAST_SIGNAL = 5  # times the noise; images that span less show nothing else
_INVERTED = 0.85  # Of the span of the line integrals. Edges as dense as that are not air.
_LEAST_AIR = 0.01  # of the pixels, to read the level of air from
_HALF_TURN = 179  # degrees, from which no direction counts as missing
_LEAST_ARC_FOR_FDK = 165  # degrees; FDK of a shorter arc is bad, and not only doubtful


def check_air(coarse: CoarseViews, estimated: bool) -> Check:
    """Judge the line integral of air, which a good flat-field correction makes 0.

    If the flat was `estimated`, the images must show some air.
    """
    sample = coarse.sample
    values = blurred(sample.values)
    low, high = np.quantile(values, [0.02, 0.99])
    noise = 1 / np.sqrt(max(float(np.median(np.abs(sample.weights))), 1e-12))
    span = max(high - low, 10 * noise, 1e-6)
    margin = max(1, values.shape[2] // 16)
    outermost = float(np.median(coarse.sides, axis=(0, 1)).min())
    edges = min(np.median(values[:, :, :margin]), np.median(values[:, :, -margin:]), outermost)
    if np.ptp(values) < _LEAST_SIGNAL * noise:
        return Check("air", None, "bad", "the images show nothing but noise; are these the views, and was the tube on?")
    if edges > low + _INVERTED * span:
        advice = (
            "the images are denser at both edges than in the middle; are they inverted, or is `values` set wrongly?"
        )
        return Check("air", float(edges), "bad", advice)

    # Air is both low and even: it has neither slope nor curvature along a row.
    unevenness = np.abs(np.diff(values, 2, prepend=np.inf, append=np.inf)) + np.abs(np.gradient(values, axis=2))
    air = values[(values < low + _AIR[0] * span) & (unevenness < _FLAT * span + noise)]
    shows_air = len(air) >= _LEAST_AIR * values.size
    if estimated and not shows_air:
        advice = "no air is seen and there is no flat, so values are too low by an unknown amount; give a `flat`"
        return Check("air", None, "bad", advice)
    air_level = float(np.median(air)) if shows_air else min(float(low), 0.0)
    # A tube that nearly fills the field has an even shadow within, and air only in the outermost columns.
    air_level = min(air_level, max(outermost, 0.0))
    advice = f"air reads {air_level:.2f} and not 0, so values are off; is the flat from another setting of the tube?"
    limits = _AIR[0] * span + 0.02, _AIR[1] * span + 0.1
    return judged("air", abs(air_level), limits, advice)._replace(figure=round(air_level, 4))


def check_truncation(coarse: CoarseViews, air: float) -> Check:
    """Judge how much of the part's shadow reaches the detector's sides. A table in a few rows does not count."""
    deepest = blurred(coarse.sample.values).max(axis=2) - air
    # Only the rows that show the part count. In the others, an uneven beam is all there is.
    showing = deepest >= _SHOWS_THE_PART * np.quantile(deepest, 0.98)
    if not showing.any():
        return Check("truncation", None)
    rows = showing.mean(axis=0) >= showing.mean(axis=0).max() / 2
    depth = np.nanmedian(np.where(showing, deepest, np.nan)[:, rows], axis=0)

    sides = ndimage.uniform_filter(coarse.sides, (3, 3, 1))[:, rows][..., long_sides(coarse.sample.geometry)] - air
    noise = pixel_noise(coarse.sides.transpose(2, 1, 0), 2) / np.sqrt(3 * min(3, len(rows)))
    reached = np.quantile(sides, 0.9, axis=0).max(axis=1) - 2 * noise
    figure = max(float(np.quantile(reached / np.maximum(depth, 1e-20), 0.7)), 0)
    advice = "the part leaves the field, so values are off, most of all near its rim; magnify less, or use a multiscan"
    return judged("truncation", figure, _CUT_OFF, advice)


def check_arc(geometry: Geometry, analytic: bool) -> Check:
    """Judge the directions that the views cover. Under half a turn, the scan is one of limited angle."""
    coverage = Coverage.of(geometry.angles)
    # Arcs that face each other show the same directions.
    arc = coverage.degrees if len(coverage.arcs) < 2 else Coverage.of(2 * geometry.angles).degrees / 2
    if arc >= _HALF_TURN:
        return Check("arc", round(arc, 2))
    if analytic:
        advice = "too few for FDK; try bayes or hull-voxel"
    else:
        advice = "so surfaces that no ray runs along are inferred"
    verdict = "bad" if analytic and arc < _LEAST_ARC_FOR_FDK else "doubtful"
    return Check("arc", round(arc, 2), verdict, f"the views cover only {arc:.0f} degrees, {advice}")


def check_starved(sample: Sample, share: float, bounded: bool, filled: bool) -> Check:
    """Judge the `share` of all pixels that is starved. A `bounded` method takes them for the lower bounds they are.

    Behind inserts they may have been `filled` from a model.
    """
    through_the_part = float(np.mean(sample.values > 0.05 * sample.values.max()))
    share /= max(through_the_part, share, 1e-9)
    if filled:
        advice = f"inserts starve {share:.0%} of the rays through the part, so flaws next to them may not show"
        return judged("starved", share, _FILLED, advice)
    advice = (
        f"{100 * share:.2g}% of the rays through the part are starved, so thick sections read low and have streaks; "
        "add a stronger exposure, or use bayes"
    )
    return judged("starved", share, (np.inf, np.inf) if bounded else _STARVED, advice)


def check_grid(sample: Sample, grid: Grid, modelled: Grid | None) -> Check:
    """Judge whether the grid lies in the beam; and whether the one that was `modelled`, if any, holds the part."""
    views_that_miss = _rays_that_miss(sample.geometry, grid).all(axis=(1, 2))
    if views_that_miss.mean() > 0.5 and any(grid.centre):
        return Check("grid", 1.0, "bad", "the grid lies outside the beam in most views; check --centre and --voxel")
    dense = sample.values > 0.2 * np.quantile(sample.values, 0.99)
    outside = 0.0
    if modelled:
        outside = np.count_nonzero(dense & _rays_that_miss(sample.geometry, modelled)) / (dense.sum() or 1)
    advice = "the part reaches outside the grid, so the method puts too much into it; use a larger --shape, or fdk"
    return judged("grid", float(outside), _OUTSIDE_THE_GRID, advice)


def _rays_that_miss(geometry: Geometry, grid: Grid) -> np.ndarray:
    """Return which rays miss a grid. They are traced in a frame in which it is one voxel."""
    size = grid.voxel * np.array(grid.shape[::-1])
    rays = geometry.moved(np.diag(1 / size), -np.array(grid.centre) / size)
    return project(np.ones((1, 1, 1)), rays, Grid((1, 1, 1), 1), threads=1) == 0
