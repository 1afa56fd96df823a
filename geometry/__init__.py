"""Where the rays run and where the voxels lie. Millimetres and degrees; see docs/conventions.md."""

from hdrcore.geometry.beams import cone_beam, fan_beam, parallel_beam
from hdrcore.geometry.grid import Grid
from hdrcore.geometry.views import Geometry

__all__ = ["Geometry", "Grid", "cone_beam", "fan_beam", "parallel_beam"]
