"""A shift for each view: from a file, or fitted where the views show that something moved."""

import itertools
import math
from dataclasses import replace

import numpy as np

from hdrcore.alignment.angular_step import fit_step
from hdrcore.alignment.detector_pose import fit_alignment
from hdrcore.alignment.drift import fit_shifts
from hdrcore.coarse.reprojection import Reprojection
from hdrcore.coarse.rule import Margin, earns_its_place
from hdrcore.coarse.sample import sample_views
from hdrcore.coarse.volume import allows_rough_volume
from hdrcore.errors import InputError
from hdrcore.geometry import Geometry
from hdrcore.geometry.detectors import shifted
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Turntable
from hdrcore.threads import Workers

_SUSPECT, _LEAST_SHIFT = 0.08, 0.2  # The share of the misfit that one round removes, and the RMS pixels that it finds.
_MOST_COLUMNS = 100  # of a cone beam; the fit takes as long as their third power
_MOST_PIXELS = 2_500_000  # of all views together, which the fit holds about a dozen times


def correct_drift(table: Turntable, found: Description, fitting: Fitting) -> Turntable:
    """Put a shift across and down into each view's vectors."""
    if (shifts := fitting.scan.shifts) is not None:
        if found.stitching or len(shifts) != len(table.geometry):
            raise InputError("view_shifts needs one row for each fused view, and no table_shift; else leave it out")
        shifts, table = _stated(shifts, table, found, fitting)
    # The strips of a multiscan were taken at different times, so its views have no one shift.
    elif not found.stitching and fitting.scan.file.geometry.refine and allows_rough_volume(table.geometry):
        shifts, table = _fitted(table, found, fitting)
    if shifts is None:
        return table
    return replace(table, geometry=shifted(table.geometry, *shifts.T / found.bin), shifts=shifts)


def _fitted(table: Turntable, found: Description, fitting: Fitting) -> tuple[np.ndarray | None, Turntable]:
    """Return the shifts that the views show, if they earn their place."""
    evidence, workers = fitting.evidence(found, table), fitting.workers
    coarse, model, with_offset = evidence.coarse, evidence.model, "axis_offset" in found.errors or bool(table.segment)

    def earned(geometry: Geometry) -> bool:
        moved = Reprojection.of(coarse.sample._replace(geometry=geometry), workers)
        return earns_its_place(model.misfit, moved.misfit, Margin.PLAIN)

    motion = model.residual.motion()
    if motion.gain < _SUSPECT or motion.pixels * coarse.factor * found.bin < _LEAST_SHIFT:
        return None, table
    # A short trial on the sample spares most sound scans the reading of all their views.
    trial = fit_shifts(coarse.sample, with_offset, Workers(workers.threads), rounds=3)
    # Shifts would hide some of a wrong sense or step, and mend none of it.
    moved = shifted(coarse.sample.geometry, *trial.T)
    if not earned(moved) or evidence.gain_of_other_sense > Margin.PLAIN or fit_step(model, coarse).gain > Margin.PLAIN:
        return None, table
    count, rows, columns = table.geometry.shape
    crowded = (count * rows * columns / _MOST_PIXELS) ** (0.5 if rows > 1 else 1)
    factor = math.ceil(max(crowded, columns / min(count, _MOST_COLUMNS * (1 if rows > 1 else 4))))
    shifts = factor * fit_shifts(sample_views(evidence.rays, np.arange(count), factor, workers), with_offset, workers)
    if earned(coarse.seen_by(shifted(table.geometry, *shifts.T)).sample.geometry):
        return shifts * found.bin, table
    return None, table.noting("shifts of the views were fitted, but explain too little, and are not applied")


def _stated(shifts: np.ndarray, table: Turntable, found: Description, fitting: Fitting) -> tuple[np.ndarray, Turntable]:
    """Return a file's shifts with the signs that the views ask for. Some programs give the shift that undoes it."""
    if not allows_rough_volume(table.geometry):
        return shifts, table
    evidence = fitting.evidence(found, table)
    coarse, misfits = evidence.coarse, {}
    for signs in itertools.product((1, -1), repeat=2):
        misfits[signs] = evidence.misfit_with(shifted(table.geometry, *(shifts * signs).T / found.bin))
    signs = min(misfits, key=lambda signs: misfits[signs] * (1 + _SUSPECT / 2) ** signs.count(-1))
    if -1 in signs:
        names = " and ".join(name for name, sign in zip(("across", "down"), signs, strict=True) if sign < 0)
        table = table.noting(f"the views fit better with the sign of view_shifts changed {names}, so it was")
    shifts = shifts * signs
    if "axis_offset" in found.errors:  # The axis was found from views that were still shifted.
        moved = coarse.seen_by(shifted(table.geometry, *shifts.T / found.bin))
        fit = fit_alignment(moved.sample, moved.factor * found.bin, ["axis_offset"], fitting.workers)
        shifts[:, 0] += fit.changes["axis_offset"].value
    return shifts, table
