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
_BUNDLE = ((-16, 16, 0), (16, 16, 0), (-16, -16, 0), (16, -16, 0))


def _tube(name: str) -> Phantom:
    wall = [Cylinder((0, 0, 0), (30, 30, 60), "acrylic"), Cylinder((0, 0, 0), (27, 27, 60), None)]
    return Phantom([*wall, Box((0, -7, 0), (14, 6, 60), _CLAY), *_CONTENTS[name]])


class _Row(Phantom):
    """Phantoms that each turn on a table of their own."""

    def __init__(self, phantoms: list[Phantom], geometry: Geometry) -> None:
        super().__init__([solid for phantom in phantoms for solid in phantom.solids])
        self._tables = [(p, on_table(geometry, table_x(geometry, at))) for p, at in zip(phantoms, _AXES, strict=True)]

    def path_lengths(self, geometry: Geometry, view: int) -> np.ndarray:
        out = np.zeros((len(self.materials), *geometry.detector), np.float32)
        for phantom, rays in self._tables:
            out[[self.materials.index(material) for material in phantom.materials]] += phantom.path_lengths(rays, view)
        return out


class Demo(Case):
    """The experiment of Fu, Liu and Wang: how much the steel disturbs the air in the other tubes."""

    def __init__(self, options: Options) -> None:
        size, views = options.size or 960, options.views or 720
        self.table = {"source_to_axis": 1040.0, "source_to_detector": 1250.0, "pixel": 244 / size}
        self.step = 360 / views
        self.geometry = cone_beam(**self.table, detector=(16, size), angles=self.step * np.arange(views))
        tubes = [Tube(kv, {"Al": 1.0}) for kv in options.kv or (115,)]
        detector = Detector(bits=16, air=50000, counts_per_photon=0.05, stripes=0)
        self.scanner = Scanner(
            _Row([_tube(n) for n in _CONTENTS], self.geometry), self.geometry, tubes, detector, options.seed
        )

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
        solids = [
            solid for name, at in zip(_CONTENTS, _BUNDLE, strict=True) for solid in _tube(name).shifted(at).solids
        ]
        middle = self.geometry.cropped(columns=slice(self.geometry.detector[1] // 4, -self.geometry.detector[1] // 4))
        bundle = Scanner(Phantom(solids), middle, self.scanner.tubes, self.scanner.detector)
        values = fuse(bundle.scan(workers.threads), flat=bundle.flats(), dark=bundle.dark()).values
        singly, bundled, scores = {}, {}, {}
        for (name, mount), at in zip(result.mounts.items(), _BUNDLE, strict=True):
            level = mount.grid.shape[0] // 2
            grid = Grid((1, *mount.grid.shape[1:]), mount.grid.voxel, (0, 0, mount.grid.coordinates()[0][level].item()))
            moved = Grid(grid.shape, grid.voxel, (*at[:2], grid.centre[2]))
            images = mount.volume[level], fdk(values, middle, moved, threads=workers.threads)[0]
            _, y, x = grid.coordinates()
            empty = (_tube(name).sample(grid, kev=60) == 0) & (np.hypot(x, y) < 13)
            air = ndimage.binary_erosion(empty[0], iterations=max(1, round(0.8 / grid.voxel)))
            singly[f"{name}, on its own table"], bundled[f"{name}, bundled"] = (images[0], grid), (images[1], moved)
            scores[name] = {
                f"air's deviation {how}, 1/mm": float(image[air].std())
                for how, image in zip(("singly", "bundled"), images, strict=True)
            }
        gallery(out / "comparison.png", singly | bundled, 4, vmin=-0.02, vmax=0.08)
        return add_scores(out, result.report, scores)
