"""Drift correction: a shift for each view, from a file, or fitted where the views show that something moved."""

import itertools
import math
from dataclasses import replace

import numpy as np

from hdrcore.alignment.angular_step import fit_step
from hdrcore.alignment.detector_pose import fit_alignment
from hdrcore.alignment.drift import fit_shifts
from hdrcore.coarse.evidence import Evidence
from hdrcore.coarse.reprojection import Reprojection
from hdrcore.coarse.rule import Margin, earns_its_place
from hdrcore.coarse.sample import Sample, sample_views
from hdrcore.coarse.volume import allows_rough_volume
from hdrcore.errors import InputError
from hdrcore.geometry import Geometry
from hdrcore.geometry.detectors import shifted
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Turntable
from hdrcore.threads import Workers

_SUSPECT_GAIN = 0.08  # Drift is suspected if one round of shifts removes this share of the misfit,
_LEAST_SHIFT = 0.2  # and if those shifts have an RMS of so many unbinned pixels.
_MOST_CONE_COLUMNS = 100  # The fit takes as long as their third power.
_MOST_FAN_COLUMNS = 400
_MOST_PIXELS = 2_500_000  # of all views together, which the fit holds about a dozen times
_SIGN_PENALTY = 1.04  # on the misfit, for each sign of a file's shifts that is changed, so that a tie keeps the sign


def correct_drift(table: Turntable, description: Description, fitting: Fitting) -> Turntable:
    """Put a shift across and down into each view's vectors."""
    shifts = fitting.scan.shifts
    if shifts is not None:
        if description.stitching or len(shifts) != len(table.geometry):
            raise InputError("view_shifts needs one row for each fused view, and no table_shift; else leave it out")
        shifts, table = _stated_shifts(shifts, table, description, fitting)
    # The strips of a multiscan were taken at different times, so its views have no one shift.
    elif not description.stitching and fitting.scan.file.geometry.refine and allows_rough_volume(table.geometry):
        shifts, table = _fitted_shifts(table, description, fitting)
    if shifts is None:
        return table
    return replace(table, geometry=shifted(table.geometry, *shifts.T / description.bin), shifts=shifts)


def _fitted_shifts(table: Turntable, description: Description, fitting: Fitting) -> tuple[np.ndarray | None, Turntable]:
    """Return the shifts that the views show, `[view, (across, down)]` in unbinned pixels, if they earn their place."""
    evidence = fitting.evidence(description, table)
    workers = fitting.workers
    with_offset = "axis_offset" in description.errors or bool(table.segment)
    if not _shows_drift(evidence, description.bin, with_offset, workers):
        return None, table

    factor = _binning_for_all_views(table.geometry)
    all_views = np.arange(len(table.geometry))
    shifts = factor * fit_shifts(sample_views(evidence.rays, all_views, factor, workers), with_offset, workers)
    moved = evidence.coarse.seen_by(shifted(table.geometry, *shifts.T))
    if _fits_plainly_better(moved.sample, evidence, workers):
        return shifts * description.bin, table
    return None, table.noting("shifts of the views were fitted, but explain too little, and are not applied")


def _shows_drift(evidence: Evidence, binning: int, with_offset: bool, workers: Workers) -> bool:
    """Return whether the coarse views show that something moved. This spares sound scans the reading of all views."""
    coarse = evidence.coarse
    motion = evidence.model.residual.motion()
    if motion.gain < _SUSPECT_GAIN or motion.pixels * coarse.factor * binning < _LEAST_SHIFT:
        return False
    shifts = fit_shifts(coarse.sample, with_offset, Workers(workers.threads), rounds=3)
    moved = coarse.sample._replace(geometry=shifted(coarse.sample.geometry, *shifts.T))
    if not _fits_plainly_better(moved, evidence, workers):
        return False
    # Shifts would hide some of a wrong sense or step, and mend none of it.
    if evidence.gain_of_other_sense > Margin.PLAIN:
        return False
    wrong_step = fit_step(evidence.model, coarse).gain > Margin.PLAIN
    return not wrong_step


def _fits_plainly_better(moved: Sample, evidence: Evidence, workers: Workers) -> bool:
    """Return whether the coarse views agree plainly better with their shifts than without."""
    return earns_its_place(evidence.model.misfit, Reprojection.of(moved, workers).misfit, Margin.PLAIN)


def _binning_for_all_views(geometry: Geometry) -> int:
    """Return the binning at which all views fit in memory, and have no more columns than the fit can use."""
    views, rows, columns = geometry.shape
    excess = views * rows * columns / _MOST_PIXELS
    if rows > 1:
        for_memory = math.sqrt(excess)
        most_columns = _MOST_CONE_COLUMNS
    else:
        for_memory = excess
        most_columns = _MOST_FAN_COLUMNS
    return math.ceil(max(for_memory, columns / min(views, most_columns)))


def _stated_shifts(
    shifts: np.ndarray, table: Turntable, description: Description, fitting: Fitting
) -> tuple[np.ndarray, Turntable]:
    """Return a file's shifts with the signs that the views ask for. Some programs give the shift that undoes it."""
    if not allows_rough_volume(table.geometry):
        return shifts, table
    evidence = fitting.evidence(description, table)

    def penalised_misfit(signs: tuple[int, ...]) -> float:
        geometry = shifted(table.geometry, *(shifts * signs).T / description.bin)
        return evidence.misfit_with(geometry) * _SIGN_PENALTY ** signs.count(-1)

    signs = min(itertools.product((1, -1), repeat=2), key=penalised_misfit)
    if -1 in signs:
        names = " and ".join(name for name, sign in zip(("across", "down"), signs, strict=True) if sign < 0)
        table = table.noting(f"the views fit better with the sign of view_shifts changed {names}, so it was")
    shifts = shifts * signs
    if "axis_offset" in description.errors:  # The axis was found from views that were still shifted.
        moved = evidence.coarse.seen_by(shifted(table.geometry, *shifts.T / description.bin))
        fit = fit_alignment(moved.sample, moved.factor * description.bin, ["axis_offset"], fitting.workers)
        shifts[:, 0] += fit.changes["axis_offset"].value
    return shifts, table
