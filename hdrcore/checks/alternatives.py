"""Would a nearby geometry explain the views better? Sound scans leave residuals of all sizes, but never that."""

from hdrcore.alignment.angular_step import fit_step
from hdrcore.alignment.detector_pose import fit_alignment
from hdrcore.coarse.evidence import Evidence
from hdrcore.coarse.rule import gain
from hdrcore.verdict import Check, judged

_GAINS = (0.2, 0.45)  # The shares of the misfit that an alternative must remove, for a doubtful or a bad verdict.
_HARMLESS = 0.6  # unbinned pixels


def check_alternatives(evidence: Evidence) -> list[Check]:
    """Try another sense, step and axis. One fault lets several of them gain a little, so only the best may fail."""
    checks = [_check_sense(evidence), _check_step(evidence), *_check_axis(evidence)]
    best = max(checks, key=lambda check: (check.verdict != "good", check.figure))
    return [check if check is best else Check(check.name, check.figure) for check in checks]


def _check_sense(evidence: Evidence) -> Check:
    advice = "the views fit better turning the other way; change the sign of the angles, or set mirror_images = true"
    return judged("sense", evidence.gain_of_other_sense, _GAINS, advice)


def _check_step(evidence: Evidence) -> Check:
    fit = fit_step(evidence.model, evidence.coarse)
    arc = evidence.coarse.arc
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
        unit = "pixels" if key == "axis_offset" else "degrees"
        advice = (
            f"the views fit better with {key} changed by {change.value:+.2g} {unit}, so edges are doubled; "
            'correct it, or leave it on "auto"'
        )
        checks.append(judged(key, figure, _GAINS, advice))
    return checks
