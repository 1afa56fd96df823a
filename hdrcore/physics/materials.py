"""Tabulated attenuation, from xraydb."""

import threading
from functools import cache

import numpy as np

from hdrcore.errors import InputError

AUTO = "auto"
"""In place of a material's name: one that is to be found from the scan."""

# Formula and density in g/cm^3 of what is often inspected, and that xraydb does not know by name.
_COMMON = {
    "acrylic": ("C5H8O2", 1.19),
    "alumina": ("Al2O3", 3.9),
    "aluminium": ("Al", 2.7),
    "brass": ("Cu63Zn36", 8.45),
    "csi": ("CsI", 4.51),
    "steel": ("Fe", 7.85),
}
MOST_KEV = 800.0  # where the tables end
_database = threading.Lock()  # xraydb shares one SQLite session


def attenuation(material: str | float, kev: np.ndarray, effect: str = "total") -> np.ndarray:
    """Return a material's attenuation in 1/mm at each photon energy.

    `material` is an element ("Fe"), a name ("steel", "water"), a formula with its density in g/cm^3
    ("Al2O3:3.9"), or a number: the attenuation itself, at every energy. `effect` may be "photo", "incoh" or "coh".
    """
    if not isinstance(material, str):
        return np.full(np.shape(kev), float(material))
    if np.max(kev) > MOST_KEV or np.min(kev) < 1:
        raise InputError(f"the attenuation tables reach from 1 to {MOST_KEV:g} keV")
    import xraydb  # slow to import, and most runs never need it

    masses, ev = densities(material), 1e3 * np.asarray(kev, np.float64)
    with _database:
        return sum((mass * xraydb.mu_elam(z, ev, effect) for z, mass in masses.items()), np.zeros(ev.shape)) / 10


@cache
def densities(material: str) -> dict[int, float]:
    """Return the g/cm^3 of each element in a material, by atomic number."""
    import xraydb

    name, _, stated = material.strip().partition(":")
    try:
        with _database:
            formula, density = _COMMON.get(name.lower(), (name, None))
            if known := None if density else xraydb.find_material(name):
                formula, density = known.formula, known.density
            density = float(stated) if stated else density or xraydb.atomic_density(formula)
            masses = {xraydb.atomic_number(s): n * xraydb.atomic_mass(s) for s, n in xraydb.chemparse(formula).items()}
            if not (0 < density < np.inf and max(masses) <= 98):
                raise ValueError(density)
            return {z: density * mass / sum(masses.values()) for z, mass in masses.items()}
    except (ValueError, Warning, KeyError, IndexError, ZeroDivisionError):
        raise InputError(
            f"unknown material {material!r}; give an element ('Fe'), one of {', '.join(_COMMON)}, "
            "or a formula with its density in g/cm^3 ('Al2O3:3.9')"
        ) from None


@cache
def element(z: int) -> tuple[str, float]:
    """Return an element's symbol and atomic mass."""
    import xraydb

    with _database:
        return xraydb.atomic_symbol(z), xraydb.atomic_mass(z)
