"""Would a nearby geometry explain the views better? Sound scans leave residuals of all sizes, but never that."""

import numpy as np

from hdrcore.alignment.angular_step import fit_step
from hdrcore.alignment.centre_of_rotation import fit_axis
from hdrcore.alignment.detector_pose import fit_alignment
from hdrcore.coarse.evidence import Evidence
from hdrcore.coarse.residual import Residual
from hdrcore.coarse.rule import gain
from hdrcore.geometry.coverage import Coverage
from hdrcore.geometry.detectors import axis_column
from hdrcore.verdict import Check, judged

_GAINS = (0.2, 0.45)  # The shares of the misfit that an alternative must remove, for a doubtful or a bad verdict.
_HARMLESS = 0.6  # pixels; an axis that is off by less only softens the edges
_FITS_BADLY = 0.085  # a misfit, without hardening's share; nearly all sound scans stay under it
_PLAINLY_BETTER = 0.3  # a gain that no sound scan of many views has shown
_VIEWS_THAT_TELL = 45
_TOO_COARSE = 4  # the binning from which coarse views overlook that
_DOUBLES_EDGES = 1.0  # pixels; from there, the two images of an edge lie two pixels apart
_SIGNIFICANT = 4  # standard errors
_UNCERTAIN = 0.8  # pixels: a standard error with which the axis may well be off by twice that


def check_alternatives(evidence: Evidence, residual: Residual) -> list[Check]:
    """Try another sense, step and axis. One fault lets several of them gain a little, so only the best may fail."""
    checks = [_check_sense(evidence), _check_step(evidence, residual), *_check_axis(evidence)]
    best = max(checks, key=lambda check: (check.verdict != "good", check.figure))
    return [check if check is best else Check(check.name, check.figure) for check in checks]


def check_stated_axis(evidence: Evidence, coarse_checks: list[Check]) -> list[Check]:
    """Hold an axis that was not fitted against opposite rays at full resolution, and return the checks with that.

    On a wide detector, an error that doubles every edge is a small share of a coarse pixel.
    """
    stream, geometry = evidence.rays
    seen_already = evidence.coarse.factor < _TOO_COARSE or any(check.verdict != "good" for check in coarse_checks)
    column, _, w = geometry.matrices()[:, :, 3].T
    if seen_already or np.ptp(column / w) > _HARMLESS or not Coverage.of(geometry.angles).full:
        return coarse_checks
    fit = fit_axis(stream, geometry, evidence.workers)
    if fit.offset is None:
        return coarse_checks
    change = fit.offset + (geometry.detector[1] - 1) / 2 - axis_column(geometry)
    if abs(change) < max(_DOUBLES_EDGES, _SIGNIFICANT * fit.offset_error):
        return coarse_checks
    failed = Check("axis_offset", round(abs(change), 2), "doubtful", _advice_on("axis_offset", change))
    return [failed if check.name == failed.name else check for check in coarse_checks]


def check_uncertainty(axis_error: float | None) -> Check:
    """Judge the standard error, in pixels, with which the axis was found."""
    if axis_error is None:
        return Check("axis_uncertainty", None)
    advice = (
        f"the centre of rotation is known only to within {2 * axis_error:.2g} pixels, so edges may be doubled; "
        "state axis_offset if you know it"
    )
    return judged("axis_uncertainty", axis_error, (_UNCERTAIN, np.inf), advice)


def _check_sense(evidence: Evidence) -> Check:
    advice = "the views fit better turning the other way; change the sign of the angles, or set mirror_images = true"
    return judged("sense", evidence.gain_of_other_sense, _GAINS, advice)


def _check_step(evidence: Evidence, residual: Residual) -> Check:
    fit = fit_step(evidence.model, evidence.coarse)
    arc = evidence.coarse.arc
    # A symmetric part fits other steps too, and in few views some of them much better.
    if len(evidence.coarse.views) >= _VIEWS_THAT_TELL:
        believable = residual.misfit > _FITS_BADLY or fit.gain > _PLAINLY_BETTER
    else:
        believable = residual.misfit > 2 * _FITS_BADLY
    if not believable:
        return Check("step", min(fit.gain, 0.0))
    advice = (
        f"the views fit best if the part turned by {fit.scale * arc:.0f} degrees and not {arc:.0f}; "
        f"multiply the step of the angles by {fit.scale:.3f}"
    )
    return judged("step", fit.gain, _GAINS, advice)


def _check_axis(evidence: Evidence) -> list[Check]:
    coarse = evidence.coarse
    fit = fit_alignment(coarse.sample, coarse.factor, ("axis_offset", "axis_tilt"), evidence.workers, evidence.model)
    most = max(fit.pixels.values())
    checks = []
    for key, change in fit.changes.items():
        figure = gain(fit.before, fit.after) * (fit.pixels[key] == most > _HARMLESS)
        checks.append(judged(key, figure, _GAINS, _advice_on(key, change.value)))
    return checks


def _advice_on(key: str, change: float) -> str:
    unit = "pixels" if key == "axis_offset" else "degrees"
    return (
        f"the views fit better with {key} changed by {change:+.2g} {unit}, so edges are doubled; "
        'correct it, or leave it on "auto"'
    )
