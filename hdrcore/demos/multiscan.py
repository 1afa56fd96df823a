"""A part three beams wide: an alumina ring with flaws in its wall, scanned at five positions."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.demos.case import Case, Options, add_scores, write_scan_file
from hdrcore.fusion.arrays import fuse
from hdrcore.geometry import Geometry, Grid, cone_beam
from hdrcore.geometry.tables import moved_table
from hdrcore.layouts.stitching import stitch
from hdrcore.pipeline.reconstruct import reconstruct
from hdrcore.reconstruction.fdk import fdk
from hdrcore.report.slices import gallery
from hdrcore.simulate import Box, Cylinder, Detector, Ellipsoid, Phantom, Scanner, Tube
from hdrcore.simulate.files import write_exposures
from hdrcore.threads import Workers

_NEAR = 510.0  # mm from the source to the axis
_FAR = 765.0  # mm from the source to the detector
_BEAM = 70.0  # mm across, at the axis
_SHIFTS = (-96.0, -48.0, 0.0, 48.0, 96.0)  # of the table, in mm
_CENTRE = (3.0, -2.0)  # The ring was set down by hand.
_FLAWS = {"sound wall": 200.0, "delamination": 110.0, "voids and inclusions": 20.0}  # degrees round the ring
_CLOSE_UP = 16  # mm each way from a flaw
_TRIAL_VIEWS = 24  # in which the brightest ray is sought
_DETECTOR = Detector(stripes=0, counts_per_photon=0.05)


def _on_wall(degrees: float, radius: float = 103.5) -> tuple[float, float, float]:
    """Return the (x, y, z) in mm of a place in the ring's wall."""
    angle = np.radians(degrees)
    return _CENTRE[0] + radius * np.cos(angle), _CENTRE[1] + radius * np.sin(angle), 0.0


def _ring() -> Phantom:
    wall = [Cylinder((*_CENTRE, 0), (210, 210, 80), "alumina"), Cylinder((*_CENTRE, 0), (204, 204, 90), None)]
    split = [Box(_on_wall(at), (0.4, 3.7, 30), None, (0, 0, at)) for at in range(104, 117, 2)]
    voids = [Ellipsoid(_on_wall(at), (d, d, d), None) for at, d in [(14, 1.4), (17, 0.9), (25, 1.1)]]
    grains = [Ellipsoid(_on_wall(at), (d, d, d), "ZrO2:5.7") for at, d in [(21, 0.8), (27, 0.6)]]
    return Phantom([*wall, *split, *voids, *grains])


def _scanner_at_full_range(phantom: Phantom, geometry: Geometry, tubes: list[Tube], seed: int) -> Scanner:
    """Return a scanner whose flux just fills the detector at the first tube setting."""
    trial = Scanner(phantom, geometry, tubes, _DETECTOR)
    views = range(0, len(geometry), max(1, len(geometry) // _TRIAL_VIEWS))
    least_line_integral = min(trial.ideal(view)[0].min() for view in views)
    detector = replace(_DETECTOR, air=_DETECTOR.air * float(np.exp(least_line_integral)))
    return Scanner(phantom, geometry, tubes, detector, seed)


class Demo(Case):
    """The ring of Sivers' paper, and the paper's claim about the noise in a thick part."""

    def __init__(self, options: Options) -> None:
        size = options.size or 400
        views = options.views or 1000
        self.table = {"source_to_axis": _NEAR, "source_to_detector": _FAR, "pixel": _BEAM * _FAR / _NEAR / size}
        self.step = 360 / views
        tubes = [Tube(kv) for kv in options.kv or (140,)]
        self.bin = max(1, round(size / 200))
        geometry = cone_beam(**self.table, detector=(9 * self.bin, size), angles=self.step * np.arange(views))
        self.scanners = [
            _scanner_at_full_range(_ring(), moved_table(geometry, x), tubes, options.seed + k)
            for k, x in enumerate(_SHIFTS)
        ]

    def write(self, folder: Path, workers: Workers) -> None:
        exposures = []
        for number, (shift, scanner) in enumerate(zip(_SHIFTS, self.scanners, strict=True), 1):
            sees_air = scanner.detector.air < 1.01 * _DETECTOR.air
            tables = write_exposures(scanner, folder, workers, f"position{number}-", flats=sees_air)
            exposures += [table | {"table_shift": shift} for table in tables]
        # The distance is stated 1% too long, as a tape measure might give it.
        geometry = self.table | {"source_to_detector": 1.01 * _FAR, "angles": {"start": 0, "step": self.step}}
        write_scan_file(folder, geometry=geometry, exposure=exposures)

    def show(self, scan: Path, out: Path, workers: Workers) -> dict[str, Any]:
        result = reconstruct(scan, out, bin=self.bin, threads=workers.threads, progress=workers.progress)
        grid = result.grid
        image = result.volume[grid.shape[0] // 2]
        panels = {"the whole ring": (image, grid)}
        for title, degrees in _FLAWS.items():
            panels[title] = _close_up(image, grid, degrees)
        gallery(out / "comparison.png", panels, 4, vmin=-0.01, vmax=0.16)
        scores = {"source to detector, mm": {"true": _FAR, "found": result.report["geometry"]["source_to_detector"]}}
        return add_scores(out, result.report, scores | {"noise at a thick part's core, %": _core_noise(workers)})


def _close_up(image: np.ndarray, grid: Grid, degrees: float) -> tuple[np.ndarray, Grid]:
    """Return the square of a slice about a place in the ring's wall, and its grid."""
    half = round(_CLOSE_UP / grid.voxel)
    side = 2 * half + 1
    column, row, _ = np.round((_on_wall(degrees) - grid.origin) / grid.voxel).astype(int)
    centre = grid.origin + grid.voxel * np.array([column, row, 0])
    square = np.pad(image, half)[row : row + side, column : column + side]
    return square, Grid((1, side, side), grid.voxel, centre.tolist())


def _core_noise(workers: Workers) -> dict[str, float]:
    """Scan a solid acrylic cylinder of the ring's size in strips, and with one wide detector of the same range."""
    part = Phantom([Cylinder((*_CENTRE, 0), (210, 210, 80), "acrylic")])
    tubes = [Tube(80)]
    narrow, wide = (cone_beam(_NEAR, _FAR, 1.05, (1, columns), np.arange(0, 360, 0.5)) for columns in (100, 340))
    grid = Grid((1, 40, 40), 0.7)

    def noise(values: np.ndarray, geometry: Geometry) -> float:
        core = fdk(values, geometry, grid, threads=workers.threads)
        return float(100 * core.std() / core.mean())

    def corrected(scanner: Scanner) -> tuple[np.ndarray, np.ndarray]:
        # The flat field is taken at the usual flux, at which air does not saturate.
        unsaturated = replace(scanner.detector, air=_DETECTOR.air)
        flat = Scanner(part, scanner.geometry, tubes, unsaturated).flats()
        return fuse(scanner.scan(1), flat=flat, dark=scanner.dark(), threads=1)

    strips = [_scanner_at_full_range(part, moved_table(narrow, x), tubes, k) for k, x in enumerate(_SHIFTS)]
    values, weights = zip(*map(corrected, strips), strict=True)
    composite = stitch(values, narrow, _SHIFTS, weights=weights, refine_geometry=False, threads=workers.threads)
    single, _ = corrected(_scanner_at_full_range(part, wide, tubes, 0))
    return {"one detector": noise(single, wide), "multiscan": noise(composite.values, composite.geometry)}
