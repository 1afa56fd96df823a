"""Splitting a multi-mounted scan into one scan for each table.

The layout is that of Fu, Liu and Wang, doi:10.1371/journal.pone.0153406: turntables side by side before one detector.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.alignment.centre_of_rotation import AxisFit, fit_axis
from hdrcore.errors import DataError, GeometryError
from hdrcore.frames import Computed, Frame, Rays, Stream, cropped, spread
from hdrcore.geometry import Geometry
from hdrcore.geometry.detectors import at_rest, axis_column, homographies, upright
from hdrcore.geometry.tables import on_table, segment, table_x
from hdrcore.jit.warp import warp_cubic
from hdrcore.noise import robust_deviation
from hdrcore.threads import Workers

_TOUCHING = 0.98  # of the sum of two radii. Tables whose axes lie this far apart touch, but do not overlap.
_LEAST_SEGMENT = 4  # columns

# Telling shadows from air.
_SWEEP_VIEWS = 72
_NOISE_DEVIATIONS = 4  # by which a shadow stands out from air
_MOST_AIR = 0.02  # the line integral that air may have beside its noise, in case no pixel sees air throughout
_LEAST_SHADOW = 0.02  # of a usual shadow, so that a scan without noise has a threshold too

_OVERLAPPING_ROWS = 0.1  # Two shadows overlap if they cross the border of their segments in more than this share.
_BAND_ROWS = 0.03  # the share of rows by which a table's columns are shaded more than the clearest column
_LEAST_BAND = 8  # columns; a narrower shadow is not taken for a table
_MARGIN_OF_GAP = 0.4  # Under half of the gap to a neighbour, so that two margins never meet.


class Mount(NamedTuple):
    """A turntable, as in a scan file's `[[mount]]`."""

    name: str
    axis_at: float
    radius: float


class Bench:
    """A row of tables before one detector. `geometry` is the scan as a table on the central ray would see it."""

    def __init__(self, geometry: Geometry) -> None:
        rig = at_rest(geometry[0])
        self.geometry = geometry
        self.pitch = float(np.linalg.norm(rig.column_step))
        self.columns = geometry.detector[1]
        self._central = axis_column(rig)
        # A parallel beam is a cone whose source lies very far off.
        self._source_to_axis = 1e9 * self.pitch if geometry.parallel else -rig.source[0, 1]
        axis_depth = rig.matrices()[0, 2, 3]  # 0 at the source, and 1 on the detector
        self._source_to_detector = self._source_to_axis / axis_depth

    def column(self, axis_at: float) -> float:
        """Return the column that lies `axis_at` mm from the detector's centre."""
        return axis_at / self.pitch + (self.columns - 1) / 2

    def shadow(self, mount: Mount) -> tuple[float, float]:
        """Return the columns between which a table's circle casts its shadow."""
        lateral = (self.column(mount.axis_at) - self._central) * self.pitch
        left, right = segment(lateral, mount.radius, self._source_to_axis, self._source_to_detector)
        return self._central + left / self.pitch, self._central + right / self.pitch

    def mount(self, name: str, left: float, right: float, margin: float) -> Mount:
        """Undo `shadow`, and add `margin` columns to the radius."""
        distance = self._source_to_detector
        low, high = np.arctan((np.array([left, right]) - self._central) * self.pitch / distance)
        bearing = (low + high) / 2
        half_angle = (high - low) / 2
        column = self._central + distance * math.tan(bearing) / self.pitch
        radius = self._source_to_axis * (math.sin(half_angle) / math.cos(bearing) + margin * self.pitch / distance)
        return Mount(name, float((column - (self.columns - 1) / 2) * self.pitch), float(radius))

    def segments(self, mounts: Sequence[Mount]) -> list[slice]:
        """Return each table's columns. Where the shadows of two circles overlap, they share the overlap out."""
        order = sorted(range(len(mounts)), key=lambda k: mounts[k].axis_at)
        ends = [list(self.shadow(mount)) for mount in mounts]
        for mount in mounts:
            if not 0 <= self.column(mount.axis_at) <= self.columns - 1:
                raise GeometryError(f"mount {mount.name!r}: axis_at = {mount.axis_at:g} mm lies off the detector")
        for a, b in pairwise(order):
            if ends[a][1] > ends[b][0]:
                middle = (ends[a][1] + ends[b][0]) / 2
                left_axis = self.column(mounts[a].axis_at)
                right_axis = self.column(mounts[b].axis_at)
                ends[a][1] = ends[b][0] = float(np.clip(middle, left_axis + 1, right_axis - 1))
        return [slice(max(0, math.ceil(left)), min(self.columns, math.ceil(right))) for left, right in ends]

    def check(self, mounts: Sequence[Mount]) -> None:
        """Refuse tables whose circles run into each other. They may touch."""
        for a, b in pairwise(sorted(mounts, key=lambda mount: mount.axis_at)):
            apart = table_x(self.geometry, b.axis_at) - table_x(self.geometry, a.axis_at)
            if apart < _TOUCHING * (a.radius + b.radius):
                raise GeometryError(
                    f"mounts {a.name!r} and {b.name!r} overlap: their axes are {apart:.4g} mm apart, "
                    f"but their radii add up to {a.radius + b.radius:.4g} mm"
                )

    def split(self, stream: Stream, mounts: Sequence[Mount]) -> list[Rays]:
        """Return each table's share of the projections, with its rays in that table's frame."""
        parts = []
        for mount, columns in zip(mounts, self.segments(mounts), strict=True):
            if columns.stop - columns.start < _LEAST_SEGMENT:
                raise GeometryError(f"mount {mount.name!r}: radius = {mount.radius:g} mm spans under four pixels")
            geometry = on_table(self.geometry, table_x(self.geometry, mount.axis_at)).cropped(columns=columns)
            parts.append(Rays(cropped(stream, columns=columns), geometry))
        return parts

    def refine(self, mount: Mount, rays: Rays) -> tuple[Mount, AxisFit]:
        """Find a table's centre of rotation in its own projections. The returned tilt is what the geometry lacks."""
        facing = upright(rays.geometry)
        axis = fit_axis(_warped(rays, facing), facing, Workers())
        if axis.offset is None:
            return mount, axis
        point = facing.centre[0] + axis.offset * facing.column_step[0]
        height = point[2] * self._source_to_axis / self._source_to_detector
        matrix = rays.geometry[0].matrices()[0]
        fitted, _, fitted_depth = matrix @ np.append(point, 1)
        stated, _, stated_depth = matrix @ np.array([0, 0, height, 1])
        columns_off = float(fitted / fitted_depth - stated / stated_depth)
        return mount._replace(axis_at=mount.axis_at + columns_off * self.pitch), axis


def _warped(rays: Rays, onto: Geometry) -> Stream:
    """Return projections as another detector would have taken them; without weights."""
    maps = homographies(rays.geometry, onto)

    def read(view: int) -> Frame:
        image = np.empty(onto.detector, np.float32)
        warp_cubic(rays.stream.read(view).values, maps[view], image)
        return Frame(image, np.ones_like(image))

    return Computed(onto.shape, read)


def swept(stream: Stream, workers: Workers) -> np.ndarray:
    """Return a `[row, column]` mask of the pixels that a shadow passes over during the scan."""
    highest = np.full(stream.shape[1:], -np.inf, np.float32)
    deviations = []
    size = (min(3, stream.shape[1]), 1)
    views = spread(stream.shape[0], _SWEEP_VIEWS)
    for image in workers.each(lambda view: ndimage.uniform_filter(stream.read(view).values, size), views):
        np.maximum(highest, image, out=highest)
        in_air = image[:, 1:] <= np.quantile(image, 0.1)
        deviations.append(robust_deviation(np.diff(image)[in_air]))
    noise_margin = _NOISE_DEVIATIONS * float(np.median(deviations))
    air = min(float(np.quantile(highest, 0.02)), noise_margin + _MOST_AIR)
    usual_shadow = float(np.quantile(highest, 0.7))
    return highest > air + max(noise_margin, _LEAST_SHADOW * usual_shadow, 1e-6)


def overlaps(bench: Bench, mounts: Sequence[Mount], shadows: np.ndarray) -> list[tuple[str, str]]:
    """Return the neighbours with a shadow on both sides of the border between their segments."""
    parts = sorted(zip(mounts, bench.segments(mounts), strict=True), key=lambda part: part[0].axis_at)
    return [
        (a.name, b.name)
        for (a, left), (b, right) in pairwise(parts)
        if shadows[:, left.stop - 1 : right.start + 1].all(axis=1).mean() > _OVERLAPPING_ROWS
    ]


def find_mounts(bench: Bench, shadows: np.ndarray) -> list[Mount]:
    """Return a table for each band of columns that shadows sweep, named from the left."""
    covered = shadows.mean(axis=0)
    # A base plate shades the same rows in every column.
    shaded = covered > covered.min() + _BAND_ROWS
    labels, _ = ndimage.label(ndimage.binary_closing(np.pad(shaded, 2, "edge"))[2:-2])
    bands = [band for (band,) in ndimage.find_objects(labels) if band.stop - band.start >= _LEAST_BAND]
    if not bands:
        raise DataError("no mounts can be found: no shadow stands out from air")
    gaps = [math.inf, *(right.start - left.stop for left, right in pairwise(bands)), math.inf]
    mounts = []
    for k, band in enumerate(bands):
        wanted_margin = 2 + 0.04 * (band.stop - band.start)
        margin = min(_MARGIN_OF_GAP * min(gaps[k], gaps[k + 1]), wanted_margin)
        mounts.append(bench.mount(f"mount{k + 1}", band.start - 0.5, band.stop - 0.5, margin))
    return mounts
