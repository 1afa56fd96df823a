"""What a helix needs around the default method: its own default grid, and the views that reach it."""

from hdrcore.frames import Rays
from hdrcore.geometry import Grid
from hdrcore.geometry.helix import Helix
from hdrcore.reconstruction.katsevich import HelixFilter, field_radius


def whole_grid(rays: Rays, helix: Helix, grid: Grid) -> Grid:
    """Return a grid cut to the slices in which every voxel of the field of view has its whole PI interval."""
    first, last = helix.whole_slices(field_radius(helix, rays.geometry))
    slices = max(1, int((last - first) / grid.voxel))
    middle = round((first + last) / 2, 9) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    return Grid((slices, *grid.shape[1:]), grid.voxel, (0, 0, middle))


def views_read(rays: Rays, helix: Helix, grid: Grid) -> int:
    """Return how many views reach a grid."""
    return len(HelixFilter(rays.geometry, helix, "ramp", grid).views)
