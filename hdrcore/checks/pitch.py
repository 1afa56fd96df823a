"""Whether a helix fits its views better with another pitch, or turning the other way."""

import numpy as np
from scipy.optimize import minimize_scalar

from hdrcore.alignment.helix import PiLines
from hdrcore.coarse.rule import gain
from hdrcore.frames import Rays
from hdrcore.geometry.helix import Helix
from hdrcore.geometry.views import turns
from hdrcore.threads import Workers
from hdrcore.verdict import Check, judged

_GAINS = (0.2, 0.45)  # The shares of the mismatch that another helix must remove, for a doubtful or a bad verdict.
_SCALES = 1.03 ** np.arange(-30, 31)  # of the pitch
_HARMLESS = 0.3  # pixels, between the two ends of a PI line


def check_pitch(rays: Rays, helix: Helix, workers: Workers) -> Check:
    """Judge whether the two ends of the PI lines agree better at another pitch, or turning the other way."""
    lines = PiLines.read(rays.stream, rays.geometry, helix, workers)
    stated = lines.geometry

    def mismatch(sense: int, scale: float) -> float:
        shift = np.outer((scale - 1) * stated.source[:, 2], (0, 0, 1))
        return lines.mismatch(*lines.ends(stated.moved(turns((1 - sense) * stated.angles), shift)))

    def fitted(sense: int, sign: int) -> tuple[float, int, float]:
        rough = min(sign * _SCALES, key=lambda scale: mismatch(sense, scale))
        best = minimize_scalar(lambda s: mismatch(sense, s * rough), bounds=(0.97, 1.03), options={"xatol": 0.001})
        return float(best.fun), sense, float(rough * best.x)

    # Of the three other ways to turn and rise, only the likeliest is tried at other pitches. A symmetric part
    # fits several alike, so it must be clearly better than the stated way.
    own, other = fitted(1, 1), fitted(*min(((1, -1), (-1, 1), (-1, -1)), key=lambda signs: mismatch(*signs)))
    least, sense, scale = other if gain(own[0], other[0]) > _GAINS[0] else own
    pixel = stated.default_grid().voxel
    matters = sense < 0 or abs(scale - 1) * helix.pitch / 2 > _HARMLESS * pixel
    # `rise` is for the source's way round, which is against the part's.
    advice = f"the views fit better with helix_pitch = {-2 * np.pi * helix.rise * sense * scale:.4g}"
    if sense < 0:
        advice += " and the sign of the angles changed; or the images are mirrored"
    return judged("pitch", max(gain(mismatch(1, 1), least), 0) * matters, _GAINS, advice)
