"""Transmission of a polychromatic beam."""

import numpy as np

from hdrcore.jit.compile import kernel
from hdrcore.jit.elementary import exp


@kernel
def transmit(lengths: np.ndarray, attenuation: np.ndarray, spectra: np.ndarray, out: np.ndarray) -> None:
    """Set `out[spectrum, ray]` to the sum over energies of `spectra[spectrum, energy]` times the transmission.

    `lengths` is `[material, ray]` in mm, and `attenuation` is `[material, energy]` in 1/mm.
    """
    materials, energies = attenuation.shape
    passed = np.empty(energies, np.float32)
    for ray in range(lengths.shape[1]):
        passed[:] = 0
        for material in range(materials):
            for energy in range(energies):
                passed[energy] -= lengths[material, ray] * attenuation[material, energy]
        for energy in range(energies):
            passed[energy] = exp(passed[energy])
        for spectrum in range(len(spectra)):
            total = np.float32(0)
            for energy in range(energies):
                total += spectra[spectrum, energy] * passed[energy]
            out[spectrum, ray] = total
