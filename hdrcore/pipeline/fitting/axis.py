"""The step that finds the centre of rotation, the axis's tilt and the detector's slant, for a scan with one table.

1. The projections' symmetries give the offset and the tilt at full resolution: opposite rays, or a helix's PI lines.
2. The residual of a rough volume refines them, and adds the slant. It is coarser, but needs only half a turn.

Only keys that the scan file leaves open are changed. Their values go into `Description.keys`, and their standard errors
into `Description.errors`, where None means that nothing has determined the key.
"""

from dataclasses import replace

import numpy as np

from hdrcore.alignment.centre_of_rotation import LEAST_ROWS_FOR_TILT, AxisFit, fit_axis
from hdrcore.alignment.detector_pose import Alignment, Estimate, fit_alignment, slant_reach
from hdrcore.alignment.helix import fit_helix_axis
from hdrcore.coarse.evidence import Evidence
from hdrcore.coarse.rule import Margin, earns_its_place
from hdrcore.coarse.volume import allows_rough_volume
from hdrcore.geometry import Geometry
from hdrcore.geometry.coverage import Coverage
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Turntable
from hdrcore.pipeline.fitting.streams import build_rays
from hdrcore.pipeline.opening.scan import OpenScan

_SIGNIFICANT = 3  # standard errors
_LEAST_SLANT_REACH = 0.15  # pixels a degree; in a narrower beam, a slant neither shows nor matters
_SOUND_MISFIT = 0.06  # Most sound scans stay under this.
_MOST_OFFSET_ERROR = 1.0  # pixels; a key with a larger error is not determined
_MOST_COARSE_OFFSET_ERROR = 0.25  # coarse pixels, where that is more
_MOST_TILT_ERROR = 0.3  # degrees
_MOST_SLANT_ERROR = 1.0  # degrees

# Both are always fitted, even if one is stated and stays. Else the open one would make up for a wrong stated one.
_OFFSET_AND_TILT = ("axis_offset", "axis_tilt")


def align_axis(description: Description, fitting: Fitting) -> Description:
    """Find what the scan file leaves on "auto". The other layouts have found their own axes."""
    if description.stitching or description.tables[0].segment:
        return description
    scan = fitting.scan
    description = with_axis(description, scan, _axis_from_symmetry(description, fitting))
    table = Turntable(_geometry_of(description, scan))
    if allows_rough_volume(table.geometry) and _has_keys_to_refine(description, scan):
        description = _refine_by_residual(description, table, fitting)
        table = fitting.with_geometry(description, table, _geometry_of(description, scan))
    return replace(description, tables=(table,))


def with_axis(description: Description, scan: OpenScan, axis: AxisFit) -> Description:
    """Return the description with values for the keys that the scan file leaves on "auto"."""
    fitted = {"axis_offset": (axis.offset, axis.offset_error), "axis_tilt": (axis.tilt, axis.tilt_error)}
    for key, (value, error) in fitted.items():
        if getattr(scan.file.geometry, key) != "auto":
            continue
        if value is None:
            description = _with_key(description, key, scan.nominal_axis[key], None)
        else:
            description = _with_key(description, key, value, error)
    return replace(description, opposed=axis.reversed)


def _axis_from_symmetry(description: Description, fitting: Fitting) -> AxisFit:
    """Return the axis that opposite rays or PI lines give, in unbinned pixels."""
    scan = fitting.scan
    stated = scan.file.geometry
    not_sought = AxisFit(None, None, False)
    if scan.departures is not None:  # Each view has vectors of its own, so a plain orbit's symmetries would mislead.
        return not_sought
    # A circle is searched even if its axis is stated, as that also checks the sense of rotation.
    if stated.helix_pitch and "auto" not in (stated.axis_offset, stated.axis_tilt):
        return not_sought

    nominal = Turntable(scan.geometry(description.positions[0].angles).binned(description.bin))
    rays = build_rays(description, nominal)
    known_tilt = None if stated.axis_tilt == "auto" else stated.axis_tilt
    fit = fit_helix_axis if stated.helix_pitch else fit_axis
    axis = fit(rays.stream, rays.geometry, fitting.workers, known_tilt)
    if axis.offset is None:
        return axis
    dropped_columns = (
        scan.detector[1] % description.bin
    )  # Binning drops the last few, which moves the detector's middle.
    return axis.unbinned(description.bin, -dropped_columns / 2)


def _has_keys_to_refine(description: Description, scan: OpenScan) -> bool:
    """Return whether any key is open, other than the tilt of a detector with too few rows to show it."""
    open_keys = set(description.keys)
    if scan.detector[0] < LEAST_ROWS_FOR_TILT:
        open_keys.discard("axis_tilt")
    return bool(open_keys)


def _refine_by_residual(description: Description, table: Turntable, fitting: Fitting) -> Description:
    """Fit the open keys to the residual, and keep what is significant and makes the views agree better."""
    evidence = fitting.evidence(description, table)
    coarse = evidence.coarse
    if not np.ptp(coarse.sample.values):  # The views are blank.
        return description
    binning = coarse.factor * description.bin
    # On a full turn, opposite rays give the axis at full resolution. Only a plainly better fit overrules them.
    all_determined = all(description.errors.get(key, 0) is not None for key in description.keys)
    trusted = Coverage.of(table.geometry.angles).full and all_determined

    axis_fit = None
    if not trusted or evidence.model.residual.misfit > _SOUND_MISFIT:
        axis_fit = fit_alignment(coarse.sample, binning, _OFFSET_AND_TILT, fitting.workers, evidence.model)

    stated = fitting.scan.file.geometry
    if "axis_offset" in description.keys and stated.detector_slant is None and stated.refine:
        slant_fit = _fit_slant(evidence, axis_fit, binning)
        description = _with_error(description, "detector_slant", _bound_on_slant(slant_fit))
        if slant_fit is not None and _shows_slant(slant_fit):
            return _apply_with_slant(description, axis_fit, slant_fit)

    if axis_fit is None:
        return description
    return _apply_if_better(description, axis_fit, trusted, binning)


def _fit_slant(evidence: Evidence, axis_fit: Alignment | None, binning: int) -> Alignment | None:
    """Fit the slant together with the offset and tilt, going on from `axis_fit`. None in too narrow a beam."""
    sample = evidence.coarse.sample
    if axis_fit is not None:
        sample = sample._replace(geometry=axis_fit.geometry)
    if slant_reach(sample.geometry) * binning <= _LEAST_SLANT_REACH:
        return None
    start = evidence.model if axis_fit is None else None
    return fit_alignment(sample, binning, [*_OFFSET_AND_TILT, "detector_slant"], evidence.workers, start)


def _shows_slant(slant_fit: Alignment) -> bool:
    """Return whether a slant is significant, and explains more than hardening or scatter could feign."""
    slant = slant_fit.changes["detector_slant"]
    return _is_significant(slant) and earns_its_place(slant_fit.before, slant_fit.after, Margin.FEIGNED)


def _bound_on_slant(slant_fit: Alignment | None) -> float | None:
    """Return the error in degrees of taking the detector to have no slant, or None if that is not determined."""
    if slant_fit is None:
        return None
    error = _error_if_ignored(slant_fit.changes["detector_slant"])
    return error if error < _MOST_SLANT_ERROR else None


def _apply_with_slant(description: Description, axis_fit: Alignment | None, slant_fit: Alignment) -> Description:
    """Change every open key by both fits. A slant holds only with the offset and tilt that were fitted beside it."""
    for key, (change, error) in slant_fit.changes.items():
        if key not in description.errors:  # It is stated.
            continue
        if axis_fit is not None and key in axis_fit.changes:
            change += axis_fit.changes[key].value
        description = _with_change(description, key, Estimate(change, error))
    return description


def _apply_if_better(description: Description, fit: Alignment, trusted: bool, binning: int) -> Description:
    """Change the open offset and tilt where the fit overrules the symmetries, or finds what they could not."""
    improves = earns_its_place(fit.before, fit.after, Margin.ONE_NUMBER)
    overrules = earns_its_place(fit.before, fit.after, Margin.FEIGNED) if trusted else improves
    most_errors = {
        "axis_offset": max(_MOST_OFFSET_ERROR, _MOST_COARSE_OFFSET_ERROR * binning),
        "axis_tilt": _MOST_TILT_ERROR,
    }
    for key, change in fit.changes.items():
        if key not in description.errors:  # It is stated.
            continue
        if overrules and _is_significant(change):
            description = _with_change(description, key, change)
        elif description.errors[key] is None:
            if improves and change.error < most_errors[key]:
                description = _with_change(description, key, change)
            elif _error_if_ignored(change) < most_errors[key]:  # The nominal value stands, and is about right.
                description = _with_error(description, key, _error_if_ignored(change))
    return description


def _is_significant(change: Estimate) -> bool:
    return abs(change.value) > _SIGNIFICANT * change.error


def _error_if_ignored(change: Estimate) -> float:
    """Return the error of a key that is left as it is, though a fit would change it."""
    return float(np.hypot(change.value, change.error))


def _geometry_of(description: Description, scan: OpenScan) -> Geometry:
    """Return the scan's binned geometry, with the keys that were found so far."""
    return scan.geometry(description.positions[0].angles, **description.keys).binned(description.bin)


def _with_change(description: Description, key: str, change: Estimate) -> Description:
    value = round(description.keys.get(key, 0.0) + change.value, 3)
    return _with_key(description, key, value, change.error)


def _with_key(description: Description, key: str, value: float, error: float | None) -> Description:
    return replace(description, keys={**description.keys, key: value}, errors={**description.errors, key: error})


def _with_error(description: Description, key: str, error: float | None) -> Description:
    return replace(description, errors={**description.errors, key: error})
