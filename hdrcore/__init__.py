"""Industrial X-ray CT reconstruction for CPUs.

The names in `__all__`, and those of `hdrcore.simulate`, are the public interface. They load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hdrcore._version import __version__
from hdrcore.errors import DataError, GeometryError, HdrcoreError, InputError, OutputError

if TYPE_CHECKING:
    from hdrcore.fusion.arrays import fuse
    from hdrcore.geometry import Geometry, Grid, cone_beam, fan_beam, parallel_beam
    from hdrcore.pipeline.reconstruct import Result, reconstruct
    from hdrcore.preprocess.axis import find_axis
    from hdrcore.reconstruction.fdk import fdk

_HOMES = {
    "fusion.arrays": ["fuse"],
    "geometry": ["Geometry", "Grid", "cone_beam", "fan_beam", "parallel_beam"],
    "pipeline.reconstruct": ["Result", "reconstruct"],
    "preprocess.axis": ["find_axis"],
    "reconstruction.fdk": ["fdk"],
}

__all__ = [
    "DataError",
    "Geometry",
    "GeometryError",
    "Grid",
    "HdrcoreError",
    "InputError",
    "OutputError",
    "Result",
    "__version__",
    "cone_beam",
    "fan_beam",
    "fdk",
    "find_axis",
    "fuse",
    "parallel_beam",
    "reconstruct",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"hdrcore.{module}"), name)
    raise AttributeError(f"module 'hdrcore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
