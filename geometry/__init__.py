"""Where the rays run and where the voxels lie. Millimetres and degrees; see docs/conventions.md."""

from hdrcore.geometry.beams import cone_beam, fan_beam, helical_beam, parallel_beam, tilted_axis_beam
from hdrcore.geometry.grid import Grid
from hdrcore.geometry.views import Geometry

__all__ = ["Geometry", "Grid", "cone_beam", "fan_beam", "helical_beam", "parallel_beam", "tilted_axis_beam"]
