"""The helix that a source follows, and the window of each view that an exact reconstruction uses.

A PI line joins two places of the source less than a turn apart. Each point inside the helix lies on just one, and
the views between its ends, the point's PI interval, are those in which it falls inside the Tam-Danielsson window.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from hdrcore.errors import GeometryError
from hdrcore.geometry.coverage import HOLE_DEGREES, HOLE_STEPS
from hdrcore.geometry.detectors import at_rest
from hdrcore.geometry.views import Geometry

_LEVEL = 0.1  # pixels. A source that rises by less stays on its circle.
_ASTRAY = 2.0  # Pixels that a source may lie off the helix. It is back-projected from where it is.
_ASTRAY_SHARE = 0.05  # Of the pitch, likewise. Any heights lie near a helix that is wound tightly enough.


@dataclass(frozen=True)
class Helix:
    """The path of the source about the z axis.

    Attributes
    ----------
    radius
        In mm.
    rise
        The mm that the source rises as it goes one radian counter-clockwise, which is against the part's angle.
    order
        The views from the lowest to the highest.
    places, heights
        Of the source in those views: in radians counter-clockwise, and in mm.
    """

    radius: float
    rise: float
    order: np.ndarray
    places: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, geometry: Geometry) -> Self | None:
        """Return the helix of a scan whose views are in any order, or None if its source follows none."""
        if geometry.parallel or len(geometry) < 3:
            return None
        x, y, z = geometry.source.T
        pixel = float(np.linalg.norm(geometry.column_step[0]))
        if np.ptp(z) <= _LEVEL * pixel:
            return None
        radii = np.hypot(x, y)
        azimuths = np.arctan2(y, x)
        # Heights put shuffled views in order, and the order as given serves where heights wobble.
        for order in (np.argsort(z, kind="stable"), np.arange(len(z))):
            places = np.unwrap(azimuths[order])
            if np.ptp(places) < 1e-6:
                continue
            rise, start = np.polyfit(places, z[order], 1)
            astray = max(np.abs(z[order] - start - rise * places).max(), np.ptp(radii) / 2)
            if astray <= min(_ASTRAY * pixel, _ASTRAY_SHARE * min(np.ptp(z), 2 * np.pi * abs(rise))):
                upward = np.argsort(rise * places, kind="stable")
                heights = start + rise * places[upward]
                return cls(float(radii.mean()), float(rise), order[upward], places[upward], heights)
        return None

    @property
    def pitch(self) -> float:
        """The mm between one turn and the next."""
        return 2 * math.pi * abs(self.rise)

    def check_steps(self) -> None:
        """Refuse a helix with a stretch missing."""
        gaps = np.degrees(np.abs(np.diff(self.places)))
        step = np.median(gaps[gaps > 1e-4])  # Repeated views do not count.
        if gaps.max() > max(HOLE_DEGREES, HOLE_STEPS * step):
            raise GeometryError(
                f"the helix has a gap of {gaps.max():.0f} degrees after view {self.order[gaps.argmax()]}; "
                "reconstruct each side of it alone, or use an iterative method such as cgls"
            )

    def rigs(self, geometry: Geometry) -> Geometry:
        """Return each view turned and moved so that its source lies at (0, -radius, 0)."""
        rest = at_rest(geometry)
        return rest.moved(shift=(0, -self.radius, 0) - rest.source)

    def window(self, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bottom and the top of the Tam-Danielsson window: the turns below and above, from the source.

        All three are slopes of rays: mm to the right, or up, for each mm toward the axis.
        """
        scale = self.rise / self.radius * (1 + across**2)
        fan = np.arctan(across)
        ahead = scale * (np.pi / 2 - fan)
        behind = -scale * (np.pi / 2 + fan)
        return (behind, ahead) if self.rise > 0 else (ahead, behind)

    def kappa_lines(self, angles: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Return `[line, ray]` slopes upward, in the planes through the source and its places 1 and 2 `angles` on."""
        angles = angles[:, None]
        return self.rise / self.radius * (angles + np.cos(angles) / np.sinc(angles / np.pi) * across)

    def whole_between(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the heights between which the points at x and y have their whole PI interval in the scan."""
        _, lowest = self._window_heights(0, x, y)
        highest, _ = self._window_heights(-1, x, y)
        return lowest, highest

    def _window_heights(self, view: int, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the heights of the bottom and the top of one view's window, over the points at x and y."""
        cos = math.cos(self.places[view])
        sin = math.sin(self.places[view])
        depth = np.maximum(self.radius - x * cos - y * sin, 1e-6 * self.radius)
        bottom, top = self.window((y * cos - x * sin) / depth)
        return self.heights[view] + depth * bottom, self.heights[view] + depth * top

    def reach(self, radius: float) -> float:
        """Return how far above or below the source the window extends, within `radius` mm of the axis."""
        around = np.linspace(0, 2 * np.pi, 360)
        depth = self.radius - radius * np.cos(around)
        return float((depth * self.window(radius * np.sin(around) / depth)[1]).max())

    def whole_slices(self, radius: float) -> tuple[float, float]:
        """Return the heights between which all points within `radius` mm of the axis have a whole PI interval."""
        return float(self.heights[0]) + self.reach(radius), float(self.heights[-1]) - self.reach(radius)
