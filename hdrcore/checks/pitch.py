"""Whether a helix fits its views better with another pitch, or turning the other way."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from hdrcore.alignment.helix import PiLines
from hdrcore.coarse.rule import gain
from hdrcore.frames import Rays
from hdrcore.geometry.helix import Helix
from hdrcore.geometry.views import turns
from hdrcore.threads import Workers
from hdrcore.verdict import Check, judged

_DOUBTFUL_GAIN = 0.2  # The share of the mismatch that another helix must remove, for a doubtful verdict.
_BAD_GAIN = 0.45  # The same, for a bad one.
_SCALES = 1.03 ** np.arange(-30, 31)  # of the pitch, for the coarse search
_FINE_SCALES = (0.97, 1.03)  # of the best of those: one step each way
_HARMLESS = 0.3  # pixels, between the two ends of a PI line
_OTHER_WAYS = ((1, -1), (-1, 1), (-1, -1))  # to turn and to rise, where 1 is as stated


class _Fit(NamedTuple):
    """A helix, by its sense of rotation and its pitch as multiples of the stated ones, and the mismatch it leaves."""

    mismatch: float
    sense: int
    scale: float


def check_pitch(rays: Rays, helix: Helix, workers: Workers) -> Check:
    """Judge whether the two ends of the PI lines agree better at another pitch, or turning the other way.

    A PI line joins two places of the source about half a turn apart, so it is measured from both ends.
    """
    lines = PiLines.read(rays.stream, rays.geometry, helix, workers)
    best = _best_fit(lines)
    # `rise` is for the source's way round, which is against the part's.
    advice = f"the views fit better with helix_pitch = {-2 * np.pi * helix.rise * best.sense * best.scale:.4g}"
    if best.sense < 0:
        advice += " and the sign of the angles changed; or the images are mirrored"

    error_in_half_a_turn = abs(best.scale - 1) * helix.pitch / 2
    matters = best.sense < 0 or error_in_half_a_turn > _HARMLESS * lines.geometry.default_grid().voxel
    removed = max(gain(_mismatch(lines, 1, 1), best.mismatch), 0)
    return judged("pitch", removed if matters else 0.0, (_DOUBTFUL_GAIN, _BAD_GAIN), advice)


def _best_fit(lines: PiLines) -> _Fit:
    """Return the helix that fits best.

    Of the three other ways to turn and rise, only the likeliest is tried at other pitches. A symmetric part fits
    several alike, so it must be clearly better than the stated way.
    """
    stated = _fit_pitch(lines, 1, 1)
    sense, direction = min(_OTHER_WAYS, key=lambda way: _mismatch(lines, *way))
    rival = _fit_pitch(lines, sense, direction)
    return rival if gain(stated.mismatch, rival.mismatch) > _DOUBTFUL_GAIN else stated


def _fit_pitch(lines: PiLines, sense: int, direction: int) -> _Fit:
    """Fit the pitch, for one sense of rotation and one direction of travel."""
    rough = min(direction * _SCALES, key=lambda scale: _mismatch(lines, sense, scale))
    fine = minimize_scalar(
        lambda scale: _mismatch(lines, sense, scale * rough), bounds=_FINE_SCALES, options={"xatol": 0.001}
    )
    return _Fit(float(fine.fun), sense, float(rough * fine.x))


def _mismatch(lines: PiLines, sense: int, scale: float) -> float:
    """Return the mismatch between the ends of the PI lines, with the angles times `sense`, the pitch times `scale`."""
    stated = lines.geometry
    shift = np.outer((scale - 1) * stated.source[:, 2], (0, 0, 1))
    return lines.mismatch(*lines.ends(stated.moved(turns((1 - sense) * stated.angles), shift)))
