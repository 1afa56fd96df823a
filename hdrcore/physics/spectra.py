"""The spectrum of an X-ray tube."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hdrcore.geometry.checks import lengths
from hdrcore.physics.detector import usual_response
from hdrcore.physics.materials import attenuation

_K_EDGE = 69.5  # keV, of tungsten
_K_LINES = {59.0: 0.78, 67.5: 0.22}  # keV, with each line's share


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
        return self.exposure * bremsstrahlung(self.kv, kev) * np.exp(-depth)

    def signal(self, kev: np.ndarray) -> np.ndarray:
        """Return what each energy adds to the signal of an energy-integrating detector."""
        return self.photons(kev) * usual_response(kev)


def bremsstrahlung(kv: np.ndarray | float, kev: np.ndarray) -> np.ndarray:
    """Return the photons a keV by Kramers' law, in arbitrary units."""
    return np.maximum(kv - kev, 0) / kev


def k_lines(kv: np.ndarray | float, kev: np.ndarray) -> np.ndarray:
    """Return tungsten's K lines in the units of `bremsstrahlung`, at rising energies."""
    shares = np.zeros(len(kev))
    for line, share in _K_LINES.items():
        shares[np.abs(kev - line).argmin()] += share
    overvoltage = np.maximum(kv / _K_EDGE - 1, 0)
    return shares * 0.2 * _K_EDGE * overvoltage**1.65 / np.gradient(kev)


def energies(kv: float, count: int = 48) -> np.ndarray:
    """Return the middles of equal energy bins, in keV, that span a tube's useful spectrum."""
    edges = np.linspace(min(10.0, kv / 5), kv, count + 1)
    return np.maximum((edges[1:] + edges[:-1]) / 2, 1)
