"""What a scanner's beams make of some materials: the model behind hardening, scatter and material maps."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hdrcore.fusion.curve import Curve
from hdrcore.jit.spectrum import transmit
from hdrcore.physics.materials import MOST_KEV, densities

SCATTER = ("part", "near_glare", "far_glare", "even", "background", "swing_cos", "swing_sin")
"""What reaches a pixel beside its own ray: the part's scatter as a multiple of the simulated one; shares of the signal
nearby, further off, and in the whole view; and a share of the open beam, with how that swings as the part turns."""
_LASTING = SCATTER[:5]  # The swing belongs to one scan.


@dataclass(frozen=True, eq=False)
class Beam:
    """Exposure k measures `zeros[k] - ln(spectra[k] @ exp(-lengths @ attenuations) + scatter[k] @ terms)`.

    Attributes
    ----------
    spectra
        `[exposure, energy]`: the share of the open beam's signal at each of `kev`.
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
        least = depths.min(axis=1)
        return least - np.log(self.spectra @ np.exp(least - depths.T) + 1e-300)

    def passed(self, lengths: np.ndarray) -> np.ndarray:
        """Return `[exposure, ...]`, the share of each beam that passes `[material, ...]` lengths."""
        tables = (
            np.ascontiguousarray(x, np.float32)
            for x in (lengths.reshape(len(lengths), -1), self.attenuations, self.spectra)
        )
        out = np.empty((len(self.spectra), *lengths.shape[1:]), np.float32)
        transmit(next(tables), next(tables), next(tables), out.reshape(len(out), -1))
        return out

    def curves(self, most: float) -> list[Curve]:
        """Return, for each exposure, the line integral without scatter of up to `most` mm of the lightest material."""
        thickness = most * np.linspace(0, 1, 257) ** 2.5
        return [Curve(thickness, row) for row in self.primary(np.outer(thickness, np.eye(len(self.materials))[0]))]

    def stored(self) -> dict[str, Any]:
        """Return the model as a calibration file holds it. The zeros belong to one scan, and are left out."""
        arrays = {name: getattr(self, name).tolist() for name in ("kev", "spectra", "attenuations")}
        scatter = dict(zip(_LASTING, self.scatter.T.tolist(), strict=False))
        return {
            "materials": list(self.materials),
            "absolute": self.absolute,
            "reference": self.reference,
            "scatter": scatter,
        } | arrays

    @classmethod
    def from_stored(cls, entry: dict[str, Any]) -> Self:
        """Undo `stored`. A fault raises ValueError, KeyError or TypeError."""
        kev, spectra, attenuations = (np.array(entry[name], float) for name in ("kev", "spectra", "attenuations"))
        scatter = np.array([entry["scatter"][name] for name in _LASTING], float).T
        materials = tuple(map(str, entry["materials"]))
        if not all(np.isfinite(x).all() and (x >= 0).all() for x in (kev, spectra, attenuations, scatter)):
            raise ValueError("the beam has a value that is negative or no number")
        shapes = (len(spectra), len(kev)), (len(materials), len(kev)), (len(spectra), len(_LASTING))
        if (spectra.shape, attenuations.shape, scatter.shape) != shapes or kev.ndim != 1 or len(kev) < 2:
            raise ValueError("the beam's tables differ in length")
        if not (1 <= kev[0] < kev[-1] <= MOST_KEV and (np.diff(kev) > 0).all()):
            raise ValueError("the beam's energies do not rise, or lie outside the tables")
        if not (materials and attenuations.all() and spectra.any(axis=1).all() and all(map(densities, materials))):
            raise ValueError("the beam has no material, or no spectrum")
        scatter = np.pad(scatter, [(0, 0), (0, len(SCATTER) - len(_LASTING))])
        spectra /= spectra.sum(axis=1, keepdims=True)
        if not kev[0] <= (reference := float(entry["reference"])) <= kev[-1]:
            raise ValueError("the beam's reference is not among its energies")
        return cls(
            kev, spectra, np.zeros(len(spectra)), attenuations, materials, scatter, bool(entry["absolute"]), reference
        )
