"""The strips of a multiscan: where each one looks, and what it shows at any angle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hdrcore.binning import binned
from hdrcore.errors import GeometryError
from hdrcore.frames import Frame, Stream
from hdrcore.geometry import Geometry
from hdrcore.geometry.coverage import neighbours
from hdrcore.geometry.detectors import at_rest, homographies
from hdrcore.geometry.tables import moved_table

_LEAST_OVERLAP = 4  # pixels. The strips' fluxes are compared, and the strips blended, in their overlap.


@dataclass(frozen=True)
class Strip:
    """One position of the table.

    Attributes
    ----------
    scanner
        One view: the source and detector at angle zero, for a table on the central ray.
    readings
        The table's own angles.
    shift
        x of the axis, which keeps its distance from the source.
    air_known
        Whether air is 0 in `stream`, because the strip has a flat.
    """

    name: str
    stream: Stream
    scanner: Geometry
    readings: np.ndarray
    shift: float
    air_known: bool = False
    kv: float | None = None

    def __post_init__(self) -> None:
        source_to_axis = -self.scanner.source[0, 1]
        if not self.scanner.parallel and abs(self.shift) >= source_to_axis:
            raise GeometryError(f"{self.name} lies beyond the source distance of {source_to_axis:g} mm")

    @property
    def bearing(self) -> float:
        """The degrees between the central ray and the axis, seen from the source. They add to the readings."""
        return 0.0 if self.scanner.parallel else math.degrees(math.asin(self.shift / -self.scanner.source[0, 1]))

    @property
    def rig(self) -> Geometry:
        """The scanner in the frame of the table, turned so that the source is at rest."""
        return at_rest(moved_table(self.scanner, self.shift))

    def stretched(self, further: float, shift: float) -> "Strip":
        """Return the strip with the detector `further` mm from the source, and the table at `shift`."""
        centre = self.scanner.centre + np.array([0, further, 0])
        return replace(self, scanner=replace(self.scanner, centre=centre), shift=shift)

    def binned(self, factor: int) -> "Strip":
        """Return the strip with its pixels binned."""
        return replace(self, stream=binned(self.stream, factor), scanner=self.scanner.binned(factor))

    def neighbours(self, angles: np.ndarray) -> np.ndarray:
        """Return `[angle, 3]`: the views before and after each angle of the part, and the share of the latter."""
        return neighbours(self.readings + self.bearing, angles)


def between(stream: Stream, before: float, after: float, share: float) -> Frame:
    """Return a frame part of the way from one view to another. It is invalid where either is."""
    if share in (0, 1):
        return stream.read(int(after if share else before))
    first = stream.read(int(before))
    second = stream.read(int(after))
    weights = np.minimum(first.weights, second.weights)
    return Frame(first.values + np.float32(share) * (second.values - first.values), weights)


def common_angles(strips: Sequence[Strip]) -> np.ndarray:
    """Return the angles of the part that the most central strip took, and that all the others reach."""
    central = min(strips, key=lambda strip: abs(strip.shift))
    angles = central.readings + central.bearing
    angles = angles[np.all([np.isfinite(strip.neighbours(angles)[:, 2]) for strip in strips], axis=0)]
    if len(angles) < 2:
        raise GeometryError(f"the arcs of {', '.join(strip.name for strip in strips)} have no angles in common")
    return angles


def overlap(left: Geometry, right: Geometry) -> float:
    """Return how many columns two rigs share at mid-height; negative for a gap."""
    rows, columns = right.detector
    column, _, w = homographies(left, right)[0] @ (-0.5, (rows - 1) / 2, 1)
    return float(left.detector[1] - 0.5 - column / w) if w > 0 else -columns


def in_order(strips: Sequence[Strip]) -> list[Strip]:
    """Return the strips as they lie on the composite from left to right, after checking that they overlap."""
    strips = sorted(strips, key=lambda strip: -strip.shift)
    for left, right in pairwise(strips):
        shared = overlap(left.rig, right.rig)
        names = f"{left.name} and {right.name}"
        if shared < 0:
            raise GeometryError(f"there is a gap of {-shared:.1f} pixels between {names}; scan a position between them")
        if shared < _LEAST_OVERLAP:
            raise GeometryError(
                f"the overlap of {names} is too small: {shared:.1f} pixels, and {_LEAST_OVERLAP} are needed"
            )
    return strips
