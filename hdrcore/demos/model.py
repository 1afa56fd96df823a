"""A scan of a user's own mesh."""

from pathlib import Path

import numpy as np

from hdrcore.demos.case import Options, write_scan_file
from hdrcore.geometry import cone_beam
from hdrcore.io.meshes import read_mesh, write_mesh
from hdrcore.simulate import MeshPhantom, Scanner, Tube
from hdrcore.simulate.files import write_exposures
from hdrcore.threads import Workers

_MAGNIFICATION = 1.5
_DISTANCE = 16  # from the source to the axis, in the larger of the part's radius and half its height
_FIELD_WIDTH = 2.3  # in the part's radius, which leaves air at both sides
_FIELD_HEIGHT = 2.4  # in half the part's height
_SPARE_ROWS = 4


def write_model_scan(path: Path, options: Options, folder: Path, workers: Workers) -> None:
    """Centre a mesh on the axis, fit a detector round it, and write its scan with the centred mesh as CAD."""
    mesh = read_mesh(path, options.unit)
    mesh = mesh.moved(shift=-(mesh.vertices.min(axis=0) + mesh.vertices.max(axis=0)) / 2)
    radius = float(np.hypot(*mesh.vertices.T[:2]).max())
    half_height = float(mesh.vertices[:, 2].max())

    columns = options.size or 200
    views = options.views or 360
    distance = _DISTANCE * max(radius, half_height)
    pixel = _MAGNIFICATION * _FIELD_WIDTH * max(radius, half_height / 2) / columns
    rows = round(_MAGNIFICATION * _FIELD_HEIGHT * half_height / pixel) + _SPARE_ROWS
    table = {"source_to_axis": distance, "source_to_detector": _MAGNIFICATION * distance, "pixel": pixel}
    geometry = cone_beam(**table, detector=(rows, columns), angles=np.arange(views) * 360 / views)

    material = options.material or "Al"
    tubes = [Tube(kv) for kv in sorted(options.kv or (60, 80, 100))]
    scanner = Scanner(MeshPhantom(mesh, material), geometry, tubes, seed=options.seed)
    exposures = write_exposures(scanner, folder, workers)
    write_mesh(folder / "part.stl", mesh)
    angles = {"angles": {"start": 0, "step": 360 / views}}
    write_scan_file(folder, geometry=table | angles, exposure=exposures, part={"cad": "part.stl", "material": material})
