"""Calibrating a scanner's geometry from a scan of balls."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.alignment.balls.bundle import Rig
from hdrcore.alignment.balls.survey import BallFit, fit_balls
from hdrcore.errors import InputError
from hdrcore.io.geometryfile import KEYS, GeometryFile, Panel, Values
from hdrcore.io.output import REPORT, staged
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.steps import PROJECTIONS, fit_scan
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.pipeline.fitting.summary import record_scan
from hdrcore.pipeline.opening.arguments import checked
from hdrcore.pipeline.opening.calibrated import other_layout
from hdrcore.pipeline.opening.files import open_scan
from hdrcore.pipeline.opening.part import Part
from hdrcore.pipeline.opening.scan import OpenScan, describe_angles, naming
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.settings import Settings
from hdrcore.report.tracks import tracks_figure
from hdrcore.threads import Workers

_SKIPPED = ("rings",)  # A ball lingers at the ends of its track, where it would be taken for a ring.


def calibrate_geometry(
    path: Path, out: Path, distances: Sequence[float], overwrite: bool, workers: Workers
) -> dict[str, Any]:
    """Write geometry.json and the plot of the tracks, and return the report."""
    if not distances or not all(0 < mm < np.inf for mm in distances):
        raise InputError(f"--balls takes distances above 0, in mm, not {', '.join(f'{mm:g}' for mm in distances)}")
    settings = checked(Settings(path, skip=_SKIPPED))
    scan = open_scan(path)
    record = Record()
    layout = other_layout(scan.file)
    if not layout and scan.file.geometry.helix_pitch:
        layout = "helix_pitch"
    if layout:
        raise InputError(f"{scan.path}: a scan of balls needs one upright turntable in a cone beam, and not {layout}")
    with staged(out, ["geometry.json", "tracks.png", REPORT], overwrite, scan.inputs) as folder:
        with naming(scan.path), record.timed("fit"):
            description = fit_scan(Fitting(scan, settings, workers), Part(), PROJECTIONS)
            stream = build_rays(description, description.tables[0]).stream
            angles = description.positions[0].angles
            fit = fit_balls(stream, angles, _stated_rig(scan), distances, workers)
        record_scan(description, scan, record)
        if fit.sense < 0:
            record.geometry["angles"] = describe_angles(2 * angles[0] - angles)
            record.warn(
                "the balls turn against the stated angles, or the images are mirrored. The calibration holds either "
                "way; but if you then set mirror_images, calibrate again"
            )
        _record_fit(fit, scan, record)
        record.settings["balls"] = list(distances)
        return record.report(folder)


def _stated_rig(scan: OpenScan) -> Rig:
    """Return the scanner as the scan file states it, with 0 for what it leaves open."""
    table = scan.file.geometry
    stated = [getattr(table, key) for key in KEYS]
    values = np.array([0.0 if value in ("auto", None) else value for value in stated])
    down, across = np.broadcast_to(table.pixel, 2).tolist()
    return Rig((down, across), scan.detector, values, values)


def _record_fit(fit: BallFit, scan: OpenScan, record: Record) -> None:
    """Put the fit into the report, and name the files that are to be written."""
    bundle = fit.bundle
    rig = bundle.rig
    table = scan.file.geometry
    values = _by_key(rig.values)
    stated = _by_key(rig.stated)
    errors = _by_key(bundle.uncertainty)
    panel = Panel(
        shape=rig.detector, pixel=rig.pixel, rotate_images=table.rotate_images, mirror_images=table.mirror_images
    )
    stored = GeometryFile(
        detector=panel,
        geometry=Values(**values),
        stated=Values(**stated),
        uncertainty=errors,
        warnings=fit.warnings(),
    )
    record.geometry |= values
    record.warn(*stored.warnings)
    record.fits["balls"] = {
        "values": {key: {"stated": stated[key], "fitted": values[key], "uncertainty": errors[key]} for key in KEYS},
        "undetermined": fit.undetermined,
        "length_uncertainty": bundle.length_errors(),
        "scatter": bundle.scatter,
        "reversed": fit.sense < 0,
        "centres": bundle.balls.tolist(),
        "views": np.bincount(bundle.seen.ball).tolist(),
        "distances": [
            {"balls": [first + 1, second + 1], "known": mm, "fitted": length}
            for (first, second, mm), length in zip(fit.known, fit.lengths.tolist(), strict=True)
        ],
    }
    record.files |= {"geometry.json": stored.write, "tracks.png": partial(tracks_figure, bundle=bundle)}


def _by_key(values: np.ndarray) -> dict[str, float]:
    return dict(zip(KEYS, values.tolist(), strict=True))
