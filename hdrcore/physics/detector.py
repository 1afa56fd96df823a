"""What a scintillator makes of photons."""

import numpy as np

SCINTILLATOR, THICKNESS = "CsI", 0.6  # mm; usual in flat panels


def response(kev: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Return the signal of one photon at each energy, in an energy-integrating detector of that optical `depth`."""
    return kev * -np.expm1(-depth)
