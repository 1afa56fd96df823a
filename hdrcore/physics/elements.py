"""Matter of any effective atomic number, between the elements."""

from functools import lru_cache

import numpy as np

from hdrcore.physics.materials import attenuation, element

_TABLED = np.array([3, 4, 5, 6, 7, 8, 10, 12, 13, 14, 16, 18, 20, 22, 24, 26, 29, 32, 36, 42, 50, 60, 74, 82])
# Electrons a nucleon. Below oxygen, solids are taken to hold hydrogen as plastics do: polyethylene, nylon, acrylic.
_LIGHT = {5.4: 0.57, 6.1: 0.548, 6.5: 0.539, 7.4: 0.54, 8.4: 0.485}
_MAGNESIUM = 12  # From here on, the elements themselves stand for solids,
_ARGON = 18  # except for this gas.


class Elements:
    """Attenuation at some energies, as a smooth function of the atomic number."""

    def __init__(self, kev: np.ndarray) -> None:
        self._logs = _tabled(tuple(kev.tolist()))

    def per_electron(self, z: float) -> np.ndarray:
        """Return the attenuation in 1/mm of one mole of electrons a cm^3."""
        at = float(np.interp(np.log(z), np.log(_TABLED), np.arange(len(_TABLED))))
        low = min(int(at), len(_TABLED) - 2)
        return np.exp(self._logs[low] + (at - low) * (self._logs[low + 1] - self._logs[low]))


@lru_cache(4)
def _tabled(kev: tuple[float, ...]) -> np.ndarray:
    named = [(z, *element(int(z))) for z in _TABLED]
    return np.log([attenuation(f"{symbol}:{mass / z}", np.array(kev)) for z, symbol, mass in named])


def electrons_per_gram(z: np.ndarray) -> np.ndarray:
    """Return the moles of electrons in a gram of a usual solid of an effective atomic number."""
    solids = [number for number in _TABLED.tolist() if number >= _MAGNESIUM and number != _ARGON]
    heavy = {float(number): number / element(number)[1] for number in solids}
    return np.interp(z, [*_LIGHT, *heavy], [*_LIGHT.values(), *heavy.values()])


def nearest_element(z: float, electrons: float) -> str:
    """Return the name of the element nearest to an atomic number, with so many moles of electrons a cm^3."""
    number = int(np.clip(round(z), _TABLED[0], _TABLED[-1]))
    symbol, mass = element(number)
    return f"{symbol}:{electrons * mass / number:.4g}"
