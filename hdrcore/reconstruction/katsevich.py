"""The first half of an exact helical reconstruction: Katsevich's filter, in the flat-detector form of Noo, Pack and
Heuscher. This module checks the scan, and picks and reads its views. `kappa_lines` filters each of them.
"""

import math
import threading
from collections.abc import Callable
from functools import cache, lru_cache, partial

import numpy as np

from hdrcore.errors import GeometryError, check_choice
from hdrcore.geometry import Geometry, Grid
from hdrcore.geometry.beams import orbit
from hdrcore.geometry.detectors import facing_rig, homographies
from hdrcore.geometry.helix import Helix
from hdrcore.jit.binning import bin_image
from hdrcore.jit.warp import warp_cubic
from hdrcore.projection.pair import binning
from hdrcore.reconstruction.filtering import WINDOWS
from hdrcore.reconstruction.kappa_lines import KappaFilter, UprightDetector, widest_kappa_angle

_SHORT_SIDE = 0.4  # Of the width. With less on one side of the axis, a detector is meant to see half of the part.
_OVERHANG = 1.0  # Rows by which the window may pass the detector's edge, whose values are repeated.
_LEAST_COLUMNS = 4
_EDGE_MARGIN = 0.51  # Pixels. Past the outer pixel's centre, the back-projector has nothing to interpolate.
_SAME_ANGLE = 1e-6  # Radians. A view that is nearer than this repeats the other, and gives no derivative.
_NO_SHIFT = 1e-6  # Pixels. A warp that moves none further is only rounding.
_NO_PERSPECTIVE = 1e-9  # The same, for a homography's divisor.
_CACHED_VIEWS = 4  # for each thread, at least
_CACHED_PIXELS = 1 << 20  # for each thread, where the views are small
_SMALLER_PITCHES = 0.98 ** np.arange(1, 300)  # Shares of a pitch that is too large, to find one to advise.
_ITERATE = "or use an iterative method such as cgls"


class HelixFilter:
    """Turns the views of a helix into images whose back-projection, weighted by 1 / depth, is the volume.

    Attributes
    ----------
    views
        The scan's views that reach the grid, from the lowest to the highest. One image is made of each.
    geometry
        The rays of those images: upright, and just as tall as the Tam-Danielsson window.
    radius
        Of the field of view, in mm.
    heights, reach
        In mm: of the source for each image, and how far above or below it the image adds to the field of view.
    edges
        `[(top, bottom), column]`: the rows outside which an image is 0.
    """

    def __init__(self, geometry: Geometry, helix: Helix, name: str, grid: Grid) -> None:
        check_choice("filter", name, WINDOWS)
        helix.check_steps()
        self.helix = helix
        rigs = helix.rigs(geometry)
        self._binning = binning(rigs, grid)
        binned_rigs = rigs.binned(self._binning)
        self._binned_shape = binned_rigs.detector
        detector = UprightDetector(facing_rig([binned_rigs]), helix)
        self.radius = field_radius(helix, geometry)
        field = math.tan(math.asin(self.radius / helix.radius))
        _check_height(helix, rigs, field)

        # The window's edges are softened over a row, or over as far as a voxel moves from view to view.
        rise_per_view = float(np.median(np.abs(np.diff(helix.heights))))
        softening = max(detector.pixel_height, rise_per_view / helix.radius)
        self._pick_views(geometry, grid, softening + 2 * detector.pixel_height)

        self._filter = KappaFilter(helix, detector, field, softening, name)
        self.edges = self._filter.edges
        circle = orbit(self._filter.output_band.rig, geometry.angles[self.views])
        self.geometry = circle.moved(shift=geometry.source[self.views] - circle.source)

        band = self._filter.input_band
        self._rows = np.clip(band.rows, 0, detector.rig.detector[0] - 1)
        self._homographies = None if _same_pixels(binned_rigs, detector.rig) else homographies(binned_rigs, band.rig)

        turned = np.abs(helix.places - helix.places[0])
        self._steps = np.gradient(turned)
        self._before = np.maximum(np.searchsorted(turned, turned - _SAME_ANGLE) - 1, 0)
        self._after = np.minimum(np.searchsorted(turned, turned + _SAME_ANGLE), len(geometry) - 1)

    def _pick_views(self, geometry: Geometry, grid: Grid, margin: float) -> None:
        """Find the views that reach the grid, with a window that is taller by the slope `margin` each way."""
        helix = self.helix
        off_helix = float(np.abs(geometry.source[helix.order, 2] - helix.heights).max())
        self.reach = helix.reach(self.radius) + margin * (helix.radius + self.radius) + off_helix
        self._run = _reaching(helix.heights, grid, self.reach)
        if not self._run:
            first, last = helix.whole_slices(self.radius)
            raise GeometryError(f"the grid lies off the helix, which covers z = {first:.4g} to {last:.4g} mm")
        self.views = helix.order[self._run.start : self._run.stop]
        self.heights = helix.heights[self._run.start : self._run.stop]

    def reaching(self, grid: Grid) -> range:
        """Return the images that add to a grid."""
        return _reaching(self.heights, grid, self.reach)

    def images(self, read: Callable[[int], np.ndarray], threads: int) -> Callable[[int], np.ndarray]:
        """Return a function from an image's number to the image, given one from a view to its line integrals.

        An image takes three views. The last few are kept, so `threads` that go through them in order read each once.
        """
        lock = threading.Lock()

        @lru_cache(max(_CACHED_VIEWS * threads, _CACHED_PIXELS * threads // math.prod(self.geometry.detector)))
        def slot(place: int) -> tuple[threading.Lock, Callable[[], np.ndarray]]:
            return threading.Lock(), cache(partial(self._upright, read, int(self.helix.order[place])))

        def upright(place: int) -> np.ndarray:
            with lock:
                view_lock, image = slot(place)
            with view_lock:
                return image()

        def filtered(number: int) -> np.ndarray:
            place = self._run[number]
            before = int(self._before[place])
            after = int(self._after[place])
            next_view = upright(after)  # It comes first: the others are at hand, or another thread is reading them.
            span = self.helix.places[after] - self.helix.places[before]
            return self._filter((upright(before), upright(place), next_view), span, self._steps[place])

        return filtered

    def _upright(self, read: Callable[[int], np.ndarray], view: int) -> np.ndarray:
        """Return the rows of a view that the filter needs, on an upright detector that faces the axis."""
        image = read(view)
        if self._binning > 1:
            fine = image
            image = np.empty(self._binned_shape, np.float32)
            bin_image(fine, min(self._binning, len(fine)), self._binning, image)
        if self._homographies is None:
            return image[self._rows]
        out = np.empty(self._filter.input_band.rig.detector, np.float32)
        warp_cubic(image, self._homographies[view], out)
        return out


def field_radius(helix: Helix, geometry: Geometry) -> float:
    """Return the radius in mm that every view sees, or refuse a scan that has no slice to give."""
    rig = facing_rig([helix.rigs(geometry)])
    pixel = rig.column_step[0, 0]
    columns = rig.detector[1]
    axis = -rig.corner[0, 0] / pixel + 0.5
    short_side = min(axis, columns - axis)
    if short_side < _SHORT_SIDE * columns:
        raise GeometryError(
            f"the detector is displaced by {abs(axis / columns - 0.5):.0%} of its width, and on a helix the default "
            f"method allows {0.5 - _SHORT_SIDE:.0%}; centre the axis, {_ITERATE}"
        )
    if columns < _LEAST_COLUMNS:
        raise GeometryError(f"a helix needs four columns or more for the default method, not {columns}")
    half_fan = math.atan2((short_side - _EDGE_MARGIN) * pixel, rig.centre[0, 1] + helix.radius)
    radius = helix.radius * math.sin(half_fan)
    first, last = helix.whole_slices(radius)
    if first >= last:
        raise GeometryError(
            f"the helix spans {np.degrees(np.ptp(helix.places)):.0f} degrees, and one whole slice takes "
            f"{720 * helix.reach(radius) / helix.pitch:.0f}; scan a turn or more, {_ITERATE}"
        )
    return radius


def _reaching(heights: np.ndarray, grid: Grid, reach: float) -> range:
    """Return the run of rising source `heights` that lie within `reach` mm of a grid's slices."""
    half = (grid.shape[0] - 1) / 2 * grid.voxel + reach
    return range(*np.searchsorted(heights, [grid.centre[2] - half, grid.centre[2] + half]))


def _same_pixels(rigs: Geometry, upright: Geometry) -> bool:
    """Return whether every view already has the pixels of the upright detector, so that none needs a warp."""
    rows, columns = rigs.detector
    error = np.abs(homographies(rigs, upright) - np.eye(3)) @ np.array([columns, rows, 1])
    unwarped = error[:, :2].max() < _NO_SHIFT and error[:, 2].max() < _NO_PERSPECTIVE
    return upright.detector == rigs.detector and unwarped


def _check_height(helix: Helix, rigs: Geometry, field: float) -> None:
    """Refuse a pitch at which the outermost kappa lines leave the detector, within a slope of `field` each way."""
    rows = rigs.detector[0]
    matrices = rigs.matrices()[:, :, :3]
    across = np.array([-field, field])
    widest = widest_kappa_angle(field)
    up = helix.kappa_lines(np.array([-widest, widest]), across).ravel()

    def fits(pitch_scale: float, overhang: float) -> bool:
        if rows < 2:
            return False
        corner_rays = np.array([np.tile(across, 2), np.ones(4), pitch_scale * up])
        _, row, w = np.moveaxis(matrices @ corner_rays, 1, 0)
        return bool(np.abs(row / w - (rows - 1) / 2).max() <= rows / 2 + overhang)

    if fits(1, _OVERHANG):
        return
    scale = next((scale for scale in _SMALLER_PITCHES if fits(scale, 0)), None)
    remedy = f"scan with a pitch of {scale * helix.pitch:.3g} mm or less" if scale else "check row_offset"
    raise GeometryError(f"a pitch of {helix.pitch:.4g} mm is too large for the detector's height; {remedy}, {_ITERATE}")
