"""Stitching the strips of a multiscan onto one virtual detector."""

import math
from collections.abc import Sequence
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
from hdrcore.layouts.seams import Flux, Overlaps, calibrate_flux, refine
from hdrcore.layouts.strips import Strip, between, common_angles, in_order, overlap
from hdrcore.threads import Progress, Workers


class Stitched(Stream):
    """Ordered strips, resampled onto a detector that faces the axis and blended by inverse variance."""

    def __init__(self, strips: Sequence[Strip], flux: Flux, most: float | None = None) -> None:
        rigs = [strip.rig for strip in strips]
        central = min(range(len(strips)), key=lambda k: abs(strips[k].shift))
        composite = facing_rig([rigs[central], *rigs])
        # On a flat composite the outer strips reach higher than the central one, which sets the height.
        own, rows = facing_rig([rigs[central]]), composite.detector[0]
        top = round((composite.corner - own.corner)[0, 2] / -composite.row_step[0, 2])
        composite = composite.cropped(rows=slice(max(top, 0), min(top + own.detector[0], rows)))
        self.angles = common_angles(strips)
        self.geometry = orbit(composite, self.angles)
        self.shape, self._flux, self._most = self.geometry.shape, flux, most
        shared = [0.0, *(overlap(*rigs[k : k + 2]) for k in range(len(rigs) - 1)), 0.0]
        self._parts = []
        for k, (strip, rig) in enumerate(zip(strips, rigs, strict=True)):
            height, width = rig.detector
            corners = np.array([[-0.5, width - 0.5] * 2, [0, 0, height - 1, height - 1]])
            ends, _ = apply(homographies(composite, rig)[0], *corners)
            first = max(0, math.ceil(ends.min())) if k else 0
            last = min(self.shape[2], math.floor(ends.max()) + 1) if k < len(rigs) - 1 else self.shape[2]
            # Each strip fades out toward an edge that a neighbour covers, so that no weight ends in a step.
            inward = np.arange(width) + 0.5
            feather = smooth_step(inward / max(shared[k] / 2, 0.5)) * smooth_step(
                inward[::-1] / max(shared[k + 1] / 2, 0.5)
            )
            homography = homographies(rig, composite.cropped(columns=slice(first, last)))[0]
            feather = (feather / flux.scales[k] ** 2).astype(np.float32)
            self._parts.append((cached(strip.stream), strip.neighbours(self.angles), homography, feather, first, last))

    def read(self, view: int) -> Frame:
        _, rows, columns = self.shape
        state = np.empty((5, rows * columns), np.float32)
        reset(state)
        for k, (stream, neighbours, homography, feather, first, last) in enumerate(self._parts):
            values, weights = between(stream, *neighbours[view])
            warped = np.empty((rows, last - first), np.float32)
            warp_cubic(values, homography, warped)
            warped = warped * np.float32(self._flux.scales[k]) + np.float32(self._flux.offsets[k])
            add_strip(warped, weights, homography, feather, first, state.reshape(5, rows, columns))
        frame = Frame(np.empty((rows, columns), np.float32), np.empty((rows, columns), np.float32))
        finish(state, frame.values.ravel(), frame.weights.ravel())
        if self._most:
            beyond = frame.values >= self._most
            frame.values[beyond], frame.weights[beyond] = self._most, -np.abs(frame.weights[beyond])
        return frame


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
    made = []
    for k, (values, own, shift) in enumerate(
        zip(strips, geometries, numbers("table_shifts", table_shifts), strict=True)
    ):
        stream = ArrayStream(values, own.shape, None if weights is None else weights[k])
        made.append(Strip(f"strip {k + 1}", stream, at_rest(own[0]), own.angles, float(shift)))
    workers, made = Workers.of(threads, progress), in_order(made)
    overlaps = Overlaps(made, workers)
    if refine_geometry and len(made) > 1:
        made, _ = refine(made, overlaps)
    stitched = Stitched(made, calibrate_flux(made, overlaps)[0])
    return Composite(*stitched.load(workers, "Stitching"), stitched.geometry)
