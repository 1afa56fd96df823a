"""Tabulated attenuation, from xraydb."""

import threading

import numpy as np

from hdrcore.errors import InputError

# Formula and density in g/cm^3 of what is often inspected, and that xraydb does not know by name.
_COMMON = {
    "acrylic": ("C5H8O2", 1.19),
    "alumina": ("Al2O3", 3.9),
    "aluminium": ("Al", 2.7),
    "brass": ("Cu63Zn36", 8.45),
    "csi": ("CsI", 4.51),
    "steel": ("Fe", 7.85),
}
_MOST_KEV = 800.0  # where the tables end
_database = threading.Lock()  # xraydb shares one SQLite session


def attenuation(material: str | float, kev: np.ndarray) -> np.ndarray:
    """Return a material's attenuation in 1/mm at each photon energy.

    `material` is an element ("Fe"), a name ("steel", "water"), a formula with its density in g/cm^3
    ("Al2O3:3.9"), or a number: the attenuation itself, at every energy.
    """
    if not isinstance(material, str):
        return np.full(np.shape(kev), float(material))
    import xraydb  # slow to import, and most runs never need it

    if np.max(kev) > _MOST_KEV or np.min(kev) < 1:
        raise InputError(f"the attenuation tables reach from 1 to {_MOST_KEV:g} keV")
    name, _, stated = material.strip().partition(":")
    try:
        with _database:
            formula, density = _COMMON.get(name.lower(), (name, None))
            if known := None if density else xraydb.find_material(name):
                formula, density = known.formula, known.density
            density = float(stated) if stated else density or xraydb.atomic_density(formula)
            if not density > 0:
                raise ValueError(density)
            return xraydb.material_mu(formula, 1e3 * np.asarray(kev, np.float64), density=density) / 10
    except (ValueError, Warning, KeyError, IndexError, ZeroDivisionError):
        raise InputError(
            f"unknown material {material!r}; give an element ('Fe'), one of {', '.join(_COMMON)}, "
            "or a formula with its density in g/cm^3 ('Al2O3:3.9')"
        ) from None
