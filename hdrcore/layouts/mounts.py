"""Splitting a multi-mounted scan into one scan for each table."""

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
from hdrcore.geometry.detectors import at_rest, homographies, upright
from hdrcore.geometry.tables import on_table, segment, table_x
from hdrcore.jit.warp import warp_cubic
from hdrcore.noise import MAD
from hdrcore.threads import Workers


class Mount(NamedTuple):
    """A turntable, as in a scan file's `[[mount]]`."""

    name: str
    axis_at: float
    radius: float


class Bench:
    """A row of tables before one detector. `geometry` is the scan as a table on the central ray would see it."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, rig = geometry, at_rest(geometry[0])
        self.pitch, self.columns = float(np.linalg.norm(rig.column_step)), geometry.detector[1]
        column, _, w = rig.matrices()[0, :, 3]
        self._central = column / w
        self._near = 1e9 * self.pitch if geometry.parallel else -rig.source[0, 1]
        self._far = self._near / w

    def column(self, axis_at: float) -> float:
        """Return the column that lies `axis_at` mm from the detector's centre."""
        return axis_at / self.pitch + (self.columns - 1) / 2

    def shadow(self, mount: Mount) -> tuple[float, float]:
        """Return the columns between which a table's circle casts its shadow."""
        lateral = (self.column(mount.axis_at) - self._central) * self.pitch
        left, right = segment(lateral, mount.radius, self._near, self._far)
        return self._central + left / self.pitch, self._central + right / self.pitch

    def mount(self, name: str, left: float, right: float, margin: float) -> Mount:
        """Undo `shadow`, and add `margin` columns to the radius."""
        low, high = np.arctan((np.array([left, right]) - self._central) * self.pitch / self._far)
        column = self._central + self._far * math.tan((low + high) / 2) / self.pitch
        radius = self._near * (
            math.sin((high - low) / 2) / math.cos((low + high) / 2) + margin * self.pitch / self._far
        )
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
                axes = self.column(mounts[a].axis_at), self.column(mounts[b].axis_at)
                ends[a][1] = ends[b][0] = float(np.clip(middle, axes[0] + 1, axes[1] - 1))
        return [slice(max(0, math.ceil(left)), min(self.columns, math.ceil(right))) for left, right in ends]

    def check(self, mounts: Sequence[Mount]) -> None:
        """Refuse tables whose circles run into each other. They may touch."""
        for a, b in pairwise(sorted(mounts, key=lambda mount: mount.axis_at)):
            apart = table_x(self.geometry, b.axis_at) - table_x(self.geometry, a.axis_at)
            if apart < 0.98 * (a.radius + b.radius):
                raise GeometryError(
                    f"mounts {a.name!r} and {b.name!r} overlap: their axes are {apart:.4g} mm apart, "
                    f"but their radii add up to {a.radius + b.radius:.4g} mm"
                )

    def split(self, stream: Stream, mounts: Sequence[Mount]) -> list[Rays]:
        """Return each table's share of the projections, with its rays in that table's frame."""
        parts = []
        for mount, columns in zip(mounts, self.segments(mounts), strict=True):
            if columns.stop - columns.start < 4:
                raise GeometryError(f"mount {mount.name!r}: radius = {mount.radius:g} mm spans under four pixels")
            geometry = on_table(self.geometry, table_x(self.geometry, mount.axis_at)).cropped(columns=columns)
            parts.append(Rays(cropped(stream, columns=columns), geometry))
        return parts

    def refine(self, mount: Mount, rays: Rays) -> tuple[Mount, AxisFit]:
        """Find a table's axis in its own projections. The returned tilt is what the geometry lacks."""
        facing = upright(rays.geometry)
        axis = fit_axis(_warped(rays, facing), facing, Workers())
        if axis.offset is None:
            return mount, axis
        point = facing.centre[0] + axis.offset * facing.column_step[0]
        column, _, w = rays.geometry[0].matrices()[0] @ np.append(point, 1)
        before, _, w_before = rays.geometry[0].matrices()[0] @ np.array([0, 0, point[2] * self._near / self._far, 1])
        return mount._replace(axis_at=mount.axis_at + float(column / w - before / w_before) * self.pitch), axis


def _warped(rays: Rays, onto: Geometry) -> Stream:
    """Return projections as another detector would have taken them; without weights."""
    maps = homographies(rays.geometry, onto)

    def read(view: int) -> Frame:
        warp_cubic(rays.stream.read(view).values, maps[view], image := np.empty(onto.detector, np.float32))
        return Frame(image, np.ones_like(image))

    return Computed(onto.shape, read)


def swept(stream: Stream, workers: Workers) -> np.ndarray:
    """Return a `[row, column]` mask of the pixels that a shadow passes over during the scan."""
    highest, deviations = np.full(stream.shape[1:], -np.inf, np.float32), []
    size = (min(3, stream.shape[1]), 1)
    views = spread(stream.shape[0], 72)
    for image in workers.each(lambda view: ndimage.uniform_filter(stream.read(view).values, size), views):
        np.maximum(highest, image, out=highest)
        steps = np.diff(image)
        deviations.append(MAD * np.median(np.abs(steps[image[:, 1:] <= np.quantile(image, 0.1)]).tolist() or 0))
    air = min(float(np.quantile(highest, 0.02)), 4 * float(np.median(deviations)) + 0.02)
    return highest > air + max(4 * float(np.median(deviations)), 0.02 * float(np.quantile(highest, 0.7)), 1e-6)


def overlaps(bench: Bench, mounts: Sequence[Mount], shadows: np.ndarray) -> list[tuple[str, str]]:
    """Return the neighbours with a shadow on both sides of the border between their segments."""
    parts = sorted(zip(mounts, bench.segments(mounts), strict=True), key=lambda part: part[0].axis_at)
    return [
        (a.name, b.name)
        for (a, left), (b, right) in pairwise(parts)
        if shadows[:, left.stop - 1 : right.start + 1].all(axis=1).mean() > 0.1
    ]


def find_mounts(bench: Bench, shadows: np.ndarray) -> list[Mount]:
    """Return a table for each band of columns that shadows sweep, named from the left."""
    covered = shadows.mean(axis=0)
    # A base plate shades the same rows in every column.
    labels, _ = ndimage.label(ndimage.binary_closing(np.pad(covered > covered.min() + 0.03, 2, "edge"))[2:-2])
    bands = [band for (band,) in ndimage.find_objects(labels) if band.stop - band.start >= 8]
    if not bands:
        raise DataError("no mounts can be found: no shadow stands out from air")
    gaps = [math.inf, *(right.start - left.stop for left, right in pairwise(bands)), math.inf]
    return [
        bench.mount(
            f"mount{k + 1}",
            band.start - 0.5,
            band.stop - 0.5,
            min(0.4 * min(gaps[k : k + 2]), 2 + 0.04 * (band.stop - band.start)),
        )
        for k, band in enumerate(bands)
    ]
