"""What a scintillator makes of photons."""

import numpy as np

from hdrcore.physics.materials import attenuation

# What is usual in flat panels.
_SCINTILLATOR = "CsI"
_THICKNESS = 0.6  # mm


def response(kev: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Return the signal of one photon at each energy, in an energy-integrating detector of that optical `depth`."""
    return kev * -np.expm1(-depth)


def usual_response(kev: np.ndarray) -> np.ndarray:
    """Return the signal of one photon at each energy, in a usual flat panel."""
    return response(kev, _THICKNESS * attenuation(_SCINTILLATOR, kev))
