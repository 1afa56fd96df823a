"""A part too thick for one voltage: an aluminium casting, at 60 to 100 kV on a 12-bit detector."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from hdrcore.demos.case import Case, Options, add_scores, dice, rms, scaled_to, write_scan_file
from hdrcore.detector.exposure import OpenExposure
from hdrcore.fusion.joining import line_integrals
from hdrcore.fusion.stack import fit_stack
from hdrcore.geometry import Grid, cone_beam
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.steps import PROJECTIONS, fit_scan
from hdrcore.pipeline.opening.files import open_scan
from hdrcore.pipeline.opening.part import Part
from hdrcore.pipeline.reconstruct import reconstruct
from hdrcore.pipeline.scan import read_scan
from hdrcore.pipeline.settings import Settings
from hdrcore.reconstruction.fdk import fdk, fdk_stream
from hdrcore.report.slices import comparison
from hdrcore.simulate import Detector, Scanner, Tube, casting
from hdrcore.simulate.files import write_exposures
from hdrcore.threads import Workers

_HEIGHTS = (32.0, 3.0, -28.0)  # mm: the top, the hollow middle and the foot


class Demo(Case):
    """Single voltages, and the three fusions, against the phantom and against a detector without limits."""

    def __init__(self, options: Options) -> None:
        size = options.size or 200
        views = options.views or 360
        self.table = {"source_to_axis": 1000.0, "source_to_detector": 1250.0, "pixel": 120 / size}
        self.step = 360 / views
        geometry = cone_beam(
            **self.table, detector=(round(0.96 * size), size), angles=self.step * np.arange(views), axis_offset=1.7
        )
        tubes = [Tube(kv) for kv in sorted(options.kv or (60, 70, 80, 90, 100))]
        detector = Detector(blur=0.5, dead_pixels=size // 10, dead_clusters=1, dead_columns=1, zingers=2e-5)
        self.scanner = Scanner(casting(), geometry, tubes, detector, options.seed)

    def write(self, folder: Path, workers: Workers) -> None:
        geometry = self.table | {"angles": {"start": 0, "step": self.step}}
        write_scan_file(folder, geometry=geometry, exposure=write_exposures(self.scanner, folder, workers))

    def show(self, scan: Path, out: Path, workers: Workers) -> dict[str, Any]:
        # What is delivered has its hardening corrected too. The comparison is of the fusions alone.
        stated = replace(read_scan(scan), material="Al")
        delivered = reconstruct(stated, out, threads=workers.threads, progress=workers.progress).report
        result = reconstruct(scan, threads=workers.threads, progress=workers.progress)
        grid = result.grid
        quiet = Workers(workers.threads)
        exposures = _mended(scan, quiet)
        filled = casting(1.0).sample(grid, oversample=3)
        ideal = self._ideal_volume(grid, quiet)
        attenuation = float(np.median(ideal[filled == 1]))
        shown_slices = np.abs(grid.coordinates()[0].ravel() - np.array(_HEIGHTS)[:, None]).argmin(axis=1)

        rivals = {f"{exposure.kv:g} kV": ([exposure], "curve") for exposure in exposures}
        rivals |= {method: (exposures, method) for method in ("gray", "log")}
        slices = {}
        scores = {}
        for done, name in enumerate([*rivals, "default"]):
            workers.tell("Comparing", done, len(rivals))
            volume = result.volume
            if name in rivals:
                stream = line_integrals(fit_stack(*rivals[name], quiet))
                volume = fdk_stream(stream, result.geometry, grid, "ramp", quiet)
            # Each voltage has its own attenuation, so a volume is given the scale that suits it best.
            scaled = scaled_to(volume, filled)
            slices[name] = volume[shown_slices]
            scores[name] = {
                "Dice": dice(volume > threshold_otsu(volume), filled > 0.5),
                "RMS to phantom, %": 100 * rms(scaled - filled),
                "RMS to ideal scan, %": 100 * rms(volume - ideal) / attenuation,
            }
        voltages = list(rivals)[:-2]
        profiles = list(dict.fromkeys([voltages[0], voltages[-1], "gray", "default"]))
        comparison(out / "comparison.png", slices, grid, _HEIGHTS, profiles, at_y=2.0, own_scales=True)
        return add_scores(out, delivered, scores)

    def _ideal_volume(self, grid: Grid, workers: Workers) -> np.ndarray:
        """Return the volume at the highest voltage, from a detector with the same blur but no noise or limits."""
        geometry = self.scanner.geometry
        blur = self.scanner.detector.blur
        values = np.array(workers.map(lambda view: self.scanner.ideal(view)[-1], range(len(geometry))))
        values = -np.log(ndimage.gaussian_filter(np.exp(-values), (0, blur, blur), mode="nearest"))
        return fdk(values, geometry, grid, threads=workers.threads)


def _mended(path: Path, workers: Workers) -> list[OpenExposure]:
    """Return a scan's exposures without the detector's faults, so that the rivals differ in their fusion alone."""
    scan = open_scan(path)
    steps = tuple(step for step in PROJECTIONS if step.name in ("bad_pixels", "zingers"))
    stack = fit_scan(Fitting(scan, Settings(scan=path), workers), Part(), steps).positions[0].stack
    images = {member.exposure.name: member.exposure.images for member in stack.members}
    return [replace(exposure, images=images[exposure.name]) for exposure in scan.exposures]
