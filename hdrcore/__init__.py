"""Industrial X-ray CT reconstruction for CPUs.

The names in `__all__`, and those of `hdrcore.simulate`, are the public interface. They load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hdrcore._version import __version__
from hdrcore.errors import (
    ClusterError,
    DataError,
    GeometryError,
    HdrcoreError,
    InputError,
    OutputError,
    TooLargeError,
    VerdictError,
)

if TYPE_CHECKING:
    from hdrcore.alignment.centre_of_rotation import find_axis
    from hdrcore.fusion.arrays import fuse
    from hdrcore.geometry import Geometry, Grid, cone_beam, fan_beam, helical_beam, parallel_beam, tilted_axis_beam
    from hdrcore.inspection.isosurface import extract_surface
    from hdrcore.io.meshes import read_mesh
    from hdrcore.io.volumes import read_volume
    from hdrcore.iterative.algebraic import cgls, sart
    from hdrcore.iterative.art import art
    from hdrcore.iterative.bayes import bayes
    from hdrcore.iterative.iteration import Iteration
    from hdrcore.layouts.stitching import stitch
    from hdrcore.meshes.mesh import Mesh, Pose
    from hdrcore.pipeline.check import Judgement, check
    from hdrcore.pipeline.correct import Corrected, correct
    from hdrcore.pipeline.fitting.cad import register
    from hdrcore.pipeline.reconstruct import reconstruct
    from hdrcore.pipeline.result import Result
    from hdrcore.pipeline.scan import Exposure, Scan, read_scan
    from hdrcore.pipeline.tools.inspect import inspect
    from hdrcore.pipeline.tools.inspection import Inspection
    from hdrcore.projection.matrix import projection_matrix
    from hdrcore.projection.mesh import project_contours, project_mesh
    from hdrcore.projection.siddon import backproject, project, projection_operator
    from hdrcore.reconstruction.fdk import fdk

_HOMES = {
    "fusion.arrays": ["fuse"],
    "geometry": ["Geometry", "Grid", "cone_beam", "fan_beam", "helical_beam", "parallel_beam", "tilted_axis_beam"],
    "io.meshes": ["read_mesh"],
    "io.volumes": ["read_volume"],
    "layouts.stitching": ["stitch"],
    "pipeline.check": ["Judgement", "check"],
    "pipeline.correct": ["Corrected", "correct"],
    "pipeline.scan": ["Exposure", "Scan", "read_scan"],
    "pipeline.tools.inspect": ["inspect"],
    "pipeline.tools.inspection": ["Inspection"],
    "pipeline.reconstruct": ["reconstruct"],
    "pipeline.result": ["Result"],
    "alignment.centre_of_rotation": ["find_axis"],
    "projection.matrix": ["projection_matrix"],
    "projection.mesh": ["project_contours", "project_mesh"],
    "projection.siddon": ["backproject", "project", "projection_operator"],
    "iterative.algebraic": ["cgls", "sart"],
    "iterative.art": ["art"],
    "iterative.bayes": ["bayes"],
    "reconstruction.fdk": ["fdk"],
    "iterative.iteration": ["Iteration"],
    "inspection.isosurface": ["extract_surface"],
    "meshes.mesh": ["Mesh", "Pose"],
    "pipeline.fitting.cad": ["register"],
}

__all__ = [
    "ClusterError",
    "Corrected",
    "DataError",
    "Exposure",
    "Geometry",
    "GeometryError",
    "Grid",
    "HdrcoreError",
    "InputError",
    "Inspection",
    "Iteration",
    "Judgement",
    "Mesh",
    "OutputError",
    "Pose",
    "Result",
    "Scan",
    "TooLargeError",
    "VerdictError",
    "__version__",
    "art",
    "backproject",
    "bayes",
    "cgls",
    "check",
    "cone_beam",
    "correct",
    "extract_surface",
    "fan_beam",
    "fdk",
    "find_axis",
    "fuse",
    "helical_beam",
    "inspect",
    "parallel_beam",
    "project",
    "project_contours",
    "project_mesh",
    "projection_matrix",
    "projection_operator",
    "read_mesh",
    "read_scan",
    "read_volume",
    "reconstruct",
    "register",
    "sart",
    "stitch",
    "tilted_axis_beam",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"hdrcore.{module}"), name)
    raise AttributeError(f"module 'hdrcore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
