"""A real part's troubles at once: aluminium with steel pins and scatter, at two voltages, with no CAD model.

It shows the correction of cupping, metal artefacts and scatter, and dual energy maps.
"""

from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.demos.case import Case, Options, add_scores, write_scan_file
from hdrcore.geometry import Grid, cone_beam
from hdrcore.io.volumes import read_volume
from hdrcore.pipeline.reconstruct import reconstruct
from hdrcore.report.slices import comparison
from hdrcore.simulate import Cylinder, Detector, Ellipsoid, Phantom, Scanner, Tube
from hdrcore.simulate.files import write_exposures
from hdrcore.threads import Workers

_PART = Phantom(
    [
        Cylinder((1, 0, 0), (64, 64, 44), "Al"),
        *(Cylinder((x, 0, 0), (7, 7, 34), "steel") for x in (-13, 15)),
        Ellipsoid((1, 12, 0), (9, 9, 9), None),
        Ellipsoid((-10, -15, 0), (4, 4, 4), None),
        Cylinder((12, -18, 0), (7, 7, 50), None),
    ]
)
_PHOTONS = 4_000_000  # that are followed through the part, to simulate its scatter


class Demo(Case):
    """The volume as it comes, without its hardening, and without its scatter too; and maps of what it is made of."""

    def __init__(self, options: Options) -> None:
        size = options.size or 160
        views = options.views or 240
        self.table = {"source_to_axis": 400.0, "source_to_detector": 550.0, "pixel": 110 / size}
        self.step = 360 / views
        geometry = cone_beam(**self.table, detector=(round(0.75 * size), size), angles=self.step * np.arange(views))
        # Each voltage has the current at which air stays just within the detector's range.
        kev = np.linspace(5, 800, 800)
        tubes = [Tube(kv, exposure=1 / Tube(kv).signal(kev).sum()) for kv in sorted(options.kv or (110, 200))]
        detector = Detector(bits=16, air=55000, counts_per_photon=0.05, stripes=0, blur=0.5)
        self.scanner = Scanner(_PART, geometry, tubes, detector, options.seed, photons=_PHOTONS)

    def write(self, folder: Path, workers: Workers) -> None:
        geometry = self.table | {"angles": {"start": 0, "step": self.step}}
        exposures = write_exposures(self.scanner, folder, workers)
        write_scan_file(folder, geometry=geometry, exposure=exposures, part={"material": ["Al", "steel"]})

    def show(self, scan: Path, out: Path, workers: Workers) -> dict[str, Any]:
        shared: dict[str, Any] = {"threads": workers.threads, "progress": workers.progress}
        result = reconstruct(scan, out, maps=True, **shared)
        slices = {
            "uncorrected": reconstruct(scan, hardening="none", preview=True, **shared).volume,
            "hardening corrected": reconstruct(scan, skip=["scatter"], preview=True, **shared).volume,
            "scatter too": result.volume[[len(result.volume) // 2]],
        }
        brightest = 2 * _region_means(slices["scatter too"], result.grid)["rim"]
        comparison(out / "comparison.png", slices, result.grid, [0], list(slices), most=brightest)
        scores = {name: _artefacts(image, result.grid) for name, image in slices.items()}
        for name, title in (("density", "Al, g/cm^3"), ("atomic_number", "Al, Z")):
            volume, grid = read_volume(out / f"{name}.tif")
            scores["scatter too"][title] = round(_region_means(volume[[len(volume) // 2]], grid)["rim"], 2)
        return add_scores(out, result.report, scores)


def _artefacts(image: np.ndarray, grid: Grid) -> dict[str, float]:
    """Return, in percent, a slice's cupping, what its void reads, and the depth of the band between its pins."""
    means = _region_means(image, grid)
    errors = {
        "cupping, %": means["rim"] / means["core"] - 1,
        "void, %": means["void"] / means["rim"],
        "band, %": means["band"] / means["rim"] - 1,
    }
    return {name: np.round(100 * error, 1) for name, error in errors.items()}


def _region_means(image: np.ndarray, grid: Grid) -> dict[str, float]:
    """Return the means of the aluminium's rim and core, of its large void, and of the band between the pins."""
    _, y, x = grid.coordinates()
    radius = np.hypot(x - 1, y)
    masks = {
        "rim": (radius > 26) & (radius < 29) & (np.abs(y) > 10),
        "core": (radius < 12) & (y < -5),
        "void": np.hypot(x - 1, y - 12) < max(2.2, grid.voxel),
        "band": (np.abs(x - 1) < 7) & (np.abs(y) < max(2, grid.voxel)),
    }
    return {name: float(image[mask].mean()) for name, mask in masks.items()}
