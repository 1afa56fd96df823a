"""The polychromatic forward model: the line integrals that a scanner's spectra give behind some materials.

The corrections of beam hardening and scatter, and the dual-energy maps, all rest on it.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hdrcore.fusion.curve import Curve
from hdrcore.jit.spectrum import transmit
from hdrcore.physics.materials import MOST_KEV, densities

SCATTER = ("part", "near_glare", "far_glare", "even", "background", "swing_cos", "swing_sin")
"""The terms of what reaches a pixel beside its own ray.

`part` is the part's scatter, as a multiple of the simulated one. `near_glare`, `far_glare` and `even` are the
detector's veiling glare: shares of the signal nearby, further off, and in the whole view. `background` is a share of
the open beam, and the two `swing` terms say how that varies as the part turns.
"""

STORED_SCATTER = SCATTER[:5]
"""The terms that a calibration file keeps. The swing belongs to one scan."""


@dataclass(frozen=True, eq=False)
class Beam:
    """Exposure k measures `zeros[k] - ln(spectra[k] @ exp(-lengths @ attenuations) + scatter[k] @ terms)`.

    Attributes
    ----------
    spectra
        `[exposure, energy]`: the share of the open beam's signal at each of `kev`.
    zeros
        `[exposure]`: an offset of the line integrals, for scatter in the flat field and for air that is not measured.
    attenuations
        `[material, energy]` in 1/mm, lightest first.
    materials
        Their names. One that was fitted has that of the nearest element, with a density.
    scatter
        `[exposure, term]`, in the order of `SCATTER`.
    absolute
        Whether materials and voltages were stated. If not, only the curves that the model gives mean anything.
    reference
        The keV at which a volume has the materials' attenuation.
    """

    kev: np.ndarray
    spectra: np.ndarray
    zeros: np.ndarray
    attenuations: np.ndarray
    materials: tuple[str, ...]
    scatter: np.ndarray
    absolute: bool
    reference: float = 0.0

    @property
    def is_curve(self) -> bool:
        """Whether a ray's value depends on nothing but one thickness."""
        return len(self.materials) == 1 and not self.scatter.any()

    def primary(self, lengths: np.ndarray) -> np.ndarray:
        """Return `[exposure, ray]`, the line integrals without scatter, for `[ray, material]` lengths in mm."""
        depths = lengths @ self.attenuations
        least = depths.min(axis=1)  # It is taken out of the exponent, so that thick rays do not underflow.
        return least - np.log(self.spectra @ np.exp(least - depths.T) + 1e-300)

    def transmission(self, lengths: np.ndarray) -> np.ndarray:
        """Return `[exposure, ...]`, the share of each beam that passes `[material, ...]` lengths in mm."""
        rays = np.ascontiguousarray(lengths.reshape(len(lengths), -1), np.float32)
        attenuations = np.ascontiguousarray(self.attenuations, np.float32)
        spectra = np.ascontiguousarray(self.spectra, np.float32)
        out = np.empty((len(spectra), *lengths.shape[1:]), np.float32)
        transmit(rays, attenuations, spectra, out.reshape(len(out), -1))
        return out

    def curves(self, most: float) -> list[Curve]:
        """Return, for each exposure, the line integral without scatter of up to `most` mm of the lightest material."""
        thickness = most * np.linspace(0, 1, 257) ** 2.5
        lengths = np.outer(thickness, np.eye(len(self.materials))[0])
        return [Curve(thickness, line_integrals) for line_integrals in self.primary(lengths)]

    def stored(self) -> dict[str, Any]:
        """Return the model as a calibration file holds it. The zeros belong to one scan, and are left out."""
        return {
            "materials": list(self.materials),
            "absolute": self.absolute,
            "reference": self.reference,
            "scatter": dict(zip(STORED_SCATTER, self.scatter.T.tolist(), strict=False)),
            "kev": self.kev.tolist(),
            "spectra": self.spectra.tolist(),
            "attenuations": self.attenuations.tolist(),
        }

    @classmethod
    def from_stored(cls, entry: dict[str, Any]) -> Self:
        """Undo `stored`. A fault raises ValueError, KeyError or TypeError."""
        kev = np.array(entry["kev"], float)
        spectra = np.array(entry["spectra"], float)
        attenuations = np.array(entry["attenuations"], float)
        scatter = np.array([entry["scatter"][name] for name in STORED_SCATTER], float).T
        materials = tuple(map(str, entry["materials"]))
        _check_tables(kev, spectra, attenuations, scatter, len(materials))
        if not (materials and attenuations.all() and spectra.any(axis=1).all() and all(map(densities, materials))):
            raise ValueError("the beam has no material, or no spectrum")
        reference = float(entry["reference"])
        if not kev[0] <= reference <= kev[-1]:
            raise ValueError("the beam's reference is not among its energies")

        scatter = np.pad(scatter, [(0, 0), (0, len(SCATTER) - len(STORED_SCATTER))])
        spectra /= spectra.sum(axis=1, keepdims=True)
        zeros = np.zeros(len(spectra))
        return cls(kev, spectra, zeros, attenuations, materials, scatter, bool(entry["absolute"]), reference)


def _check_tables(
    kev: np.ndarray, spectra: np.ndarray, attenuations: np.ndarray, scatter: np.ndarray, materials: int
) -> None:
    """Raise ValueError unless the tables of a stored beam hold possible values, and fit each other."""
    if not all(np.isfinite(table).all() and (table >= 0).all() for table in (kev, spectra, attenuations, scatter)):
        raise ValueError("the beam has a value that is negative or no number")
    shapes = (len(spectra), len(kev)), (materials, len(kev)), (len(spectra), len(STORED_SCATTER))
    if (spectra.shape, attenuations.shape, scatter.shape) != shapes or kev.ndim != 1 or len(kev) < 2:
        raise ValueError("the beam's tables differ in length")
    if not (1 <= kev[0] < kev[-1] <= MOST_KEV and (np.diff(kev) > 0).all()):
        raise ValueError("the beam's energies do not rise, or lie outside the tables")
