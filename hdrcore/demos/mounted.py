"""Four tubes, one of them with steel in it: each on its own table, and bundled on one."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from hdrcore.demos.case import Case, Options, add_scores, write_scan_file
from hdrcore.fusion.arrays import fuse
from hdrcore.geometry import Geometry, Grid, cone_beam
from hdrcore.geometry.tables import on_table, table_x
from hdrcore.pipeline.reconstruct import reconstruct
from hdrcore.reconstruction.fdk import fdk
from hdrcore.report.slices import gallery
from hdrcore.simulate import Box, Cylinder, Detector, Ellipsoid, Phantom, Scanner, Tube
from hdrcore.simulate.files import write_exposures
from hdrcore.simulate.solids import Solid
from hdrcore.threads import Workers

_CLAY = "CaCO3:1.2"
_CONTENTS: dict[str, list[Solid]] = {
    "capsules": [Ellipsoid((x, y, 0), (6, 9, 14), "acrylic", (0, 0, 40 * x)) for x, y in [(-6, 4), (3, 7)]],
    "drills": [Cylinder((x, y, 0), (d, d, 60), "steel") for x, y, d in [(-6, 4, 6), (2, 7, 5), (7, 1, 4)]],
    "pen": [Cylinder((-2, 5, 0), (10, 10, 60), "acrylic"), Cylinder((-2, 5, 0), (7, 7, 60), None)],
    "pills": [Cylinder((x, y, 0), (7, 7, 8), "CaCO3:1.6") for x, y in [(-7, 3), (1, 8), (8, 1)]],
}
_AXES = (-90.0, -30.0, 30.0, 90.0)  # mm on the detector
_BUNDLE = ((-16, 16, 0), (16, 16, 0), (-16, -16, 0), (16, -16, 0))  # each tube's place on the one table, in mm
_BORE = 13  # mm from a tube's axis, just inside its wall
_EDGE_BLUR = 0.8  # mm. Air that is nearer to a surface is not scored.


def _tube(name: str) -> Phantom:
    wall = [Cylinder((0, 0, 0), (30, 30, 60), "acrylic"), Cylinder((0, 0, 0), (27, 27, 60), None)]
    return Phantom([*wall, Box((0, -7, 0), (14, 6, 60), _CLAY), *_CONTENTS[name]])


class _Row(Phantom):
    """Phantoms that each turn on a table of their own."""

    def __init__(self, phantoms: list[Phantom], geometry: Geometry) -> None:
        super().__init__([solid for phantom in phantoms for solid in phantom.solids])
        self._tables = [
            (phantom, on_table(geometry, table_x(geometry, at))) for phantom, at in zip(phantoms, _AXES, strict=True)
        ]

    def path_lengths(self, geometry: Geometry, view: int) -> np.ndarray:
        out = np.zeros((len(self.materials), *geometry.detector), np.float32)
        for phantom, rays in self._tables:
            out[[self.materials.index(material) for material in phantom.materials]] += phantom.path_lengths(rays, view)
        return out


class Demo(Case):
    """The experiment of Fu, Liu and Wang: how much the steel disturbs the air in the other tubes."""

    def __init__(self, options: Options) -> None:
        size = options.size or 960
        views = options.views or 720
        self.table = {"source_to_axis": 1040.0, "source_to_detector": 1250.0, "pixel": 244 / size}
        self.step = 360 / views
        self.geometry = cone_beam(**self.table, detector=(16, size), angles=self.step * np.arange(views))
        tubes = [Tube(kv, {"Al": 1.0}) for kv in options.kv or (115,)]
        detector = Detector(bits=16, air=50000, counts_per_photon=0.05, stripes=0)
        row = _Row([_tube(name) for name in _CONTENTS], self.geometry)
        self.scanner = Scanner(row, self.geometry, tubes, detector, options.seed)

    def write(self, folder: Path, workers: Workers) -> None:
        # The axes are stated as a ruler would give them, up to 0.8 mm off.
        rough = [at + error for at, error in zip(_AXES, (0.6, -0.4, 0.3, -0.8), strict=True)]
        write_scan_file(
            folder,
            geometry=self.table | {"angles": {"start": 0, "step": self.step}},
            exposure=write_exposures(self.scanner, folder, workers),
            mount=[{"name": name, "axis_at": at, "radius": 18.0} for name, at in zip(_CONTENTS, rough, strict=True)],
        )

    def show(self, scan: Path, out: Path, workers: Workers) -> dict[str, Any]:
        result = reconstruct(scan, out, threads=workers.threads, progress=workers.progress)
        bundle_values, bundle_geometry = self._scan_bundle(workers)
        single_panels = {}
        bundled_panels = {}
        scores = {}
        for (name, mount), place in zip(result.mounts.items(), _BUNDLE, strict=True):
            middle = mount.grid.shape[0] // 2
            height = mount.grid.coordinates()[0][middle].item()
            grid = Grid((1, *mount.grid.shape[1:]), mount.grid.voxel, (0, 0, height))
            grid_in_bundle = Grid(grid.shape, grid.voxel, (*place[:2], height))
            single = mount.volume[middle]
            bundled = fdk(bundle_values, bundle_geometry, grid_in_bundle, threads=workers.threads)[0]
            single_panels[f"{name}, on its own table"] = (single, grid)
            bundled_panels[f"{name}, bundled"] = (bundled, grid_in_bundle)
            air = _air_in_tube(name, grid)
            scores[name] = {
                "air's deviation singly, 1/mm": float(single[air].std()),
                "air's deviation bundled, 1/mm": float(bundled[air].std()),
            }
        gallery(out / "comparison.png", single_panels | bundled_panels, 4, vmin=-0.02, vmax=0.08)
        return add_scores(out, result.report, scores)

    def _scan_bundle(self, workers: Workers) -> tuple[np.ndarray, Geometry]:
        """Return the line integrals and the rays of all tubes on one table, on the middle half of the detector."""
        solids: list[Solid] = []
        for name, place in zip(_CONTENTS, _BUNDLE, strict=True):
            solids += _tube(name).shifted(place).solids
        columns = self.geometry.detector[1]
        geometry = self.geometry.cropped(columns=slice(columns // 4, -columns // 4))
        scanner = Scanner(Phantom(solids), geometry, self.scanner.tubes, self.scanner.detector)
        return fuse(scanner.scan(workers.threads), flat=scanner.flats(), dark=scanner.dark()).values, geometry


def _air_in_tube(name: str, grid: Grid) -> np.ndarray:
    """Return the `[y, x]` mask of the air inside a tube, away from all surfaces."""
    _, y, x = grid.coordinates()
    empty = (_tube(name).sample(grid, kev=60) == 0) & (np.hypot(x, y) < _BORE)
    return ndimage.binary_erosion(empty[0], iterations=max(1, round(_EDGE_BLUR / grid.voxel)))
