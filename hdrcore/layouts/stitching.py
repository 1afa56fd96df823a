"""Stitching the strips of a multiscan onto one virtual detector."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.errors import InputError
from hdrcore.frames import ArrayStream, Frame, Stream, cached
from hdrcore.geometry import Geometry
from hdrcore.geometry.beams import orbit
from hdrcore.geometry.checks import numbers
from hdrcore.geometry.coverage import smooth_step
from hdrcore.geometry.detectors import apply, at_rest, facing_rig, homographies
from hdrcore.jit.fuse import finish, reset
from hdrcore.jit.stitch import add_strip
from hdrcore.jit.warp import warp_cubic
from hdrcore.layouts.refinement import refine
from hdrcore.layouts.seams import Flux, Overlaps, calibrate_flux
from hdrcore.layouts.strips import Strip, between, common_angles, in_order, overlap
from hdrcore.threads import Progress, Workers


class _PlacedStrip(NamedTuple):
    """A strip on the composite detector.

    Attributes
    ----------
    neighbours
        `[view, 3]`: the strip's views before and after each view of the composite, and the share of the latter.
    homography
        From a pixel of the composite, counted from column `first`, to the strip's.
    feather
        The factor on the weights of each of the strip's columns.
    first, stop
        The range of the composite's columns that the strip covers.
    """

    stream: Stream
    neighbours: np.ndarray
    homography: np.ndarray
    feather: np.ndarray
    first: int
    stop: int


class Stitched(Stream):
    """Ordered strips, resampled onto a detector that faces the axis and blended by inverse variance.

    Line integrals from `most` up are marked as lower bounds.
    """

    def __init__(self, strips: Sequence[Strip], flux: Flux, most: float | None = None) -> None:
        rigs = [strip.rig for strip in strips]
        central = min(strips, key=lambda strip: abs(strip.shift))
        composite = _composite_detector(central.rig, rigs)
        self.angles = common_angles(strips)
        self.geometry = orbit(composite, self.angles)
        self.shape = self.geometry.shape
        self._flux = flux
        self._most = most

        columns = self.shape[2]
        shared = [0.0, *(overlap(left, right) for left, right in pairwise(rigs)), 0.0]
        self._strips = []
        for k, (strip, rig) in enumerate(zip(strips, rigs, strict=True)):
            height, width = rig.detector
            corners = np.array([[-0.5, width - 0.5] * 2, [0, 0, height - 1, height - 1]])
            ends, _ = apply(homographies(composite, rig)[0], *corners)
            first = max(0, math.ceil(ends.min())) if k else 0
            stop = min(columns, math.floor(ends.max()) + 1) if k < len(rigs) - 1 else columns
            homography = homographies(rig, composite.cropped(columns=slice(first, stop)))[0]
            feather = (_feather(width, shared[k], shared[k + 1]) / flux.scales[k] ** 2).astype(np.float32)
            neighbours = strip.neighbours(self.angles)
            self._strips.append(_PlacedStrip(cached(strip.stream), neighbours, homography, feather, first, stop))

    def read(self, view: int) -> Frame:
        _, rows, columns = self.shape
        sums = np.empty((5, rows * columns), np.float32)
        reset(sums)
        for strip, scale, offset in zip(self._strips, self._flux.scales, self._flux.offsets, strict=True):
            values, weights = between(strip.stream, *strip.neighbours[view])
            warped = np.empty((rows, strip.stop - strip.first), np.float32)
            warp_cubic(values, strip.homography, warped)
            warped = warped * np.float32(scale) + np.float32(offset)
            add_strip(warped, weights, strip.homography, strip.feather, strip.first, sums.reshape(5, rows, columns))
        frame = Frame(np.empty((rows, columns), np.float32), np.empty((rows, columns), np.float32))
        finish(sums, frame.values.ravel(), frame.weights.ravel())
        if self._most:
            beyond = frame.values >= self._most
            frame.values[beyond] = self._most
            frame.weights[beyond] = -np.abs(frame.weights[beyond])
        return frame


def _composite_detector(central: Geometry, rigs: Sequence[Geometry]) -> Geometry:
    """Return a detector as wide as all rigs, and as high as the central one. The outer ones reach higher on it."""
    composite = facing_rig([central, *rigs])
    middle = facing_rig([central])
    top = round((composite.corner - middle.corner)[0, 2] / -composite.row_step[0, 2])
    return composite.cropped(rows=slice(max(top, 0), min(top + middle.detector[0], composite.detector[0])))


def _feather(width: int, left_overlap: float, right_overlap: float) -> np.ndarray:
    """Return column weights that fade out toward an edge that a neighbour covers, so that none ends in a step."""
    inward = np.arange(width) + 0.5
    fade_in = smooth_step(inward / max(left_overlap / 2, 0.5))
    fade_out = smooth_step(inward[::-1] / max(right_overlap / 2, 0.5))
    return fade_in * fade_out


class Composite(NamedTuple):
    """Stitched line integrals and their weights, `[view, row, column]`, with their geometry."""

    values: np.ndarray
    weights: np.ndarray
    geometry: Geometry


def stitch(
    strips: Sequence[ArrayLike],
    geometry: Geometry | Sequence[Geometry],
    table_shifts: Sequence[float],
    *,
    weights: Sequence[ArrayLike] | None = None,
    refine_geometry: bool = True,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Composite:
    """Join the strips of a multiscan into the projections of one wide detector.

    Parameters
    ----------
    strips : arrays, each `[view, row, column]`
        Line integrals, each off by any constant: `-log(counts)` will do. One strip must see air.
    geometry : Geometry, or one for each strip
        The circular scan as if the table stood on the central ray, at the table's own angles.
    table_shifts : numbers
        x of the axis for each strip, in mm. The axis keeps its distance from the source.
    weights : arrays, optional
        Inverse variances, as `fuse` returns them.
    refine_geometry : bool
        Whether the source-detector distance and the shifts are refined from the overlaps.

    References
    ----------
    Sivers, "Use of multiple CT scans to accommodate large objects and stretch dynamic range of detectability".
    """
    geometries = [geometry] * len(strips) if isinstance(geometry, Geometry) else geometry
    if not len(strips) == len(geometries) == len(table_shifts) == len(strips if weights is None else weights) > 0:
        raise InputError("stitch needs a geometry, a table shift, and any weights, for each of one or more strips")
    shifts = numbers("table_shifts", table_shifts)
    positions = []
    for k, (values, views, shift) in enumerate(zip(strips, geometries, shifts, strict=True)):
        stream = ArrayStream(values, views.shape, None if weights is None else weights[k])
        positions.append(Strip(f"strip {k + 1}", stream, at_rest(views[0]), views.angles, float(shift)))
    workers = Workers.of(threads, progress)
    positions = in_order(positions)
    overlaps = Overlaps(positions, workers)
    if refine_geometry and len(positions) > 1:
        positions, _ = refine(positions, overlaps)
    flux, _ = calibrate_flux(positions, overlaps)
    stitched = Stitched(positions, flux)
    return Composite(*stitched.load(workers, "Stitching"), stitched.geometry)
