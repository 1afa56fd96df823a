"""The X-ray tube, and what a scintillator makes of its photons."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hdrcore.geometry.checks import lengths
from hdrcore.simulate.materials import attenuation

_SCINTILLATOR = ("CsI", 0.6)  # mm


@dataclass(frozen=True)
class Tube:
    """A tube setting, with the bremsstrahlung of Kramers' law.

    Parameters
    ----------
    kv : float
    filters : {material: mm}
    exposure : float
        Current times time, relative to the other settings of a scan.
    """

    kv: float
    filters: Mapping[str, float] = field(default_factory=lambda: {"Al": 2.0, "Cu": 0.25})
    exposure: float = 1.0

    def __post_init__(self) -> None:
        lengths("kv and exposure", (self.kv, self.exposure), 2)

    def photons(self, kev: np.ndarray) -> np.ndarray:
        """Return the photons a keV that leave the filters, in arbitrary units."""
        depth = sum(mm * attenuation(material, kev) for material, mm in self.filters.items())
        return self.exposure * np.maximum(self.kv - kev, 0) / kev * np.exp(-depth)

    def signal(self, kev: np.ndarray) -> np.ndarray:
        """Return what each energy adds to the signal of an energy-integrating detector."""
        material, mm = _SCINTILLATOR
        return self.photons(kev) * kev * -np.expm1(-mm * attenuation(material, kev))


def energies(kv: float, count: int = 48) -> np.ndarray:
    """Return the middles of equal energy bins, in keV, that span a tube's useful spectrum."""
    edges = np.linspace(min(10.0, kv / 5), kv, count + 1)
    return np.maximum((edges[1:] + edges[:-1]) / 2, 1)
