"""Aligning a plain scan: from opposite rays, and from the residual of a rough volume where those do not suffice."""

from dataclasses import replace

import numpy as np

from hdrcore.alignment.centre_of_rotation import AxisFit, fit_axis
from hdrcore.alignment.detector_pose import Alignment, Estimate, fit_alignment, slant_reach
from hdrcore.alignment.helix import fit_helix_axis
from hdrcore.coarse.rule import Margin, earns_its_place
from hdrcore.coarse.sample import Sample
from hdrcore.coarse.volume import allows_rough_volume
from hdrcore.geometry.coverage import Coverage
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Turntable
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.pipeline.opening.scan import OpenScan

_SIGNIFICANT = 3  # standard errors
_LEAST_REACH = 0.15  # pixels a degree; in a narrower beam, a slant neither shows nor matters
_PLAIN = 0.06  # A misfit that most sound scans stay under.
_UNKNOWN = {"axis_offset": 1.0, "axis_tilt": 0.3, "detector_slant": 1.0}  # An error beyond this fixes nothing.


def align_axis(found: Description, fitting: Fitting) -> Description:
    """Find what the scan file leaves on "auto". The other layouts have found their own axes."""
    if found.stitching or found.tables[0].segment:
        return found
    scan, angles, axis = fitting.scan, found.positions[0].angles, AxisFit(None, None, False)
    stated, nominal = scan.file.geometry, Turntable(scan.geometry(angles).binned(found.bin))
    # Opposite rays are found as on a plain circle or helix, and would mislead where each view has vectors of its own.
    if scan.departures is None and (not stated.helix_pitch or "auto" in (stated.axis_offset, stated.axis_tilt)):
        tilt, fit = (
            None if stated.axis_tilt == "auto" else stated.axis_tilt,
            fit_helix_axis if stated.helix_pitch else fit_axis,
        )
        axis = fit(*build_rays(found, nominal), fitting.workers, tilt)
    if axis.offset is not None:  # Binning drops the last few columns.
        axis = axis.unbinned(found.bin, -(scan.detector[1] % found.bin) / 2)
    found = with_axis(found, scan, axis)
    table = Turntable(scan.geometry(angles, **found.keys).binned(found.bin))
    if allows_rough_volume(table.geometry) and {*found.keys} - ({"axis_tilt"} if scan.detector[0] < 16 else set()):
        found = _refined(found, table, fitting)
        table = fitting.with_geometry(found, table, scan.geometry(angles, **found.keys).binned(found.bin))
    return replace(found, tables=(table,))


def with_axis(found: Description, scan: OpenScan, axis: AxisFit) -> Description:
    """Return the description with values for the keys that the scan file leaves on "auto"."""
    keys, errors = dict(found.keys), dict(found.errors)
    for key, value, error, otherwise in (
        ("axis_offset", axis.offset, axis.offset_error, scan.nominal_axis["axis_offset"]),
        ("axis_tilt", axis.tilt, axis.tilt_error, scan.nominal_axis["axis_tilt"]),
    ):
        if getattr(scan.file.geometry, key) == "auto":
            keys[key], errors[key] = (otherwise, None) if value is None else (value, error)
    return replace(found, keys=keys, errors=errors, opposed=axis.reversed)


def _refined(found: Description, table: Turntable, fitting: Fitting) -> Description:
    """Fit the open keys to the residual, and keep what is significant and makes the views agree better."""
    evidence = fitting.evidence(found, table)
    stated, coarse = fitting.scan.file.geometry, evidence.coarse
    keys, errors = dict(found.keys), dict(found.errors)
    if "axis_offset" in keys and stated.detector_slant is None and stated.refine:
        errors["detector_slant"] = None
    if not np.ptp(coarse.sample.values):
        return found
    # On a full turn, opposite rays give the axis at full resolution. Only a plainly better fit overrules them.
    settled = Coverage.of(table.geometry.angles).full and None not in (errors.get(key, 0) for key in keys)

    def fitted(sample: Sample, names: list[str]) -> Alignment:
        start = evidence.model if sample is coarse.sample else None
        return fit_alignment(sample, coarse.factor * found.bin, names, fitting.workers, start)

    # Stated keys are free too, though they stay: else the open ones would make up for a wrong one.
    plain, changes, misfits = ["axis_offset", "axis_tilt"], dict[str, Estimate](), (1.0, 1.0)
    sample = coarse.sample
    if not settled or evidence.model.residual.misfit > _PLAIN:
        fit = fitted(sample, plain)
        misfits = fit.before, fit.after
        changes, sample = fit.changes, sample._replace(geometry=fit.geometry)
    if "detector_slant" in errors and slant_reach(sample.geometry) * coarse.factor * found.bin > _LEAST_REACH:
        fit = fitted(sample, [*plain, "detector_slant"])
        slant = fit.changes["detector_slant"]
        if abs(slant.value) > _SIGNIFICANT * slant.error and earns_its_place(fit.before, fit.after, Margin.FEIGNED):
            so_far = {key: change.value for key, change in changes.items()}
            changes = {key: Estimate(so_far.get(key, 0) + value, error) for key, (value, error) in fit.changes.items()}
        elif np.hypot(*slant) < _UNKNOWN["detector_slant"]:
            errors["detector_slant"] = float(np.hypot(*slant))
    for key in changes.keys() & errors.keys():
        change, error = changes[key]
        limit, known = (
            _UNKNOWN[key] * (max(1, coarse.factor * found.bin / 4) if key == "axis_offset" else 1),
            errors[key],
        )
        shows = abs(change) > _SIGNIFICANT * error and earns_its_place(
            *misfits, Margin.FEIGNED if settled else Margin.ONE_NUMBER
        )
        if (
            shows
            or (known is None and error < limit and earns_its_place(*misfits, Margin.ONE_NUMBER))
            or "detector_slant" in changes
        ):
            keys[key], errors[key] = round(keys.get(key, 0.0) + change, 3), error
        elif known is None and np.hypot(change, error) < limit:
            errors[key] = float(np.hypot(change, error))  # The stated value stands, and is about right.
    return replace(found, keys=keys, errors=errors)
