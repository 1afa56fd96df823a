"""Tabulated attenuation, from xraydb."""

import re
import threading
from functools import cache
from typing import Any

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
    "graphite": ("C", 2.2),
    "steel": ("Fe", 7.85),
}
# Per cent by weight, of which the first element has the rest; and the density.
_ALLOYS = {
    ("ti6al4v", "tial6v4", "ti64"): ("Ti Al6 V4", 4.43),
    ("alsi10mg",): ("Al Si10 Mg0.35 Fe0.2", 2.67),
    ("alsi7mg", "a356"): ("Al Si7 Mg0.35", 2.68),
    ("alsi9cu3",): ("Al Si9.5 Cu3 Fe0.8 Zn0.8", 2.75),
    ("alsi12",): ("Al Si12 Fe0.4", 2.65),
    ("6061", "al6061"): ("Al Mg1 Si0.6 Cu0.28 Cr0.2 Fe0.35", 2.70),
    ("7075", "al7075"): ("Al Zn5.6 Mg2.5 Cu1.6 Cr0.23", 2.81),
    ("az91", "az91d"): ("Mg Al9 Zn0.7", 1.81),
    ("316l", "316"): ("Fe Cr17 Ni12 Mo2.5 Mn1.5", 8.0),
    ("304", "304l", "stainless", "stainlesssteel"): ("Fe Cr19 Ni9 Mn1.5", 7.9),
    ("inconel718", "in718"): ("Ni Cr19 Fe18.5 Nb5.1 Mo3 Ti0.9 Al0.5", 8.19),
    ("inconel625", "in625"): ("Ni Cr21.5 Mo9 Nb3.6 Fe2.5", 8.44),
    ("cocrmo",): ("Co Cr28 Mo6", 8.3),
    ("bronze",): ("Cu Sn8", 8.8),
}
_BASES = ("Al", "Cu", "Mg", "Ti", "Zn")  # whose alloys go by designations such as CuZn37
_ADDED = {*_BASES, "Si", "Fe", "Mn", "Ni", "Cr", "Sn", "Pb", "V", "Mo", "Zr", "Nb", "Be", "Li", "Ag"}
_UNNUMBERED = 0.5  # per cent, of an element that a designation only names
_HEAVIEST = 98  # the last atomic number in the tables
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

    masses = densities(material)
    ev = 1e3 * np.asarray(kev, np.float64)
    with _database:
        return sum((mass * xraydb.mu_elam(z, ev, effect) for z, mass in masses.items()), np.zeros(ev.shape)) / 10


@cache
def densities(material: str) -> dict[int, float]:
    """Return the g/cm^3 of each element in a material, by atomic number."""
    import xraydb

    name, _, stated = material.strip().partition(":")
    try:
        with _database:
            masses, density = _composition(name.strip(), xraydb)
            density = float(stated.replace(",", ".")) if stated else density
            if not (0 < density < np.inf and max(masses) <= _HEAVIEST):
                raise ValueError(density)
            return {z: density * mass / sum(masses.values()) for z, mass in masses.items()}
    except (ValueError, Warning, KeyError, IndexError, ZeroDivisionError):
        raise InputError(
            f"unknown material {material!r}; give an element ('Fe'), one of {', '.join(_COMMON)}, "
            "an alloy ('AlSi10Mg', 'Ti6Al4V', '316L'), or a formula with its density in g/cm^3 ('Al2O3:3.9')"
        ) from None


def _composition(name: str, xraydb: Any) -> tuple[dict[int, float], float]:
    """Return the mass of each element, in any unit, and the usual density; 0 if there is none."""
    plain = re.sub(r"[\s_-]", "", name.lower())
    for names, (designation, density) in _ALLOYS.items():
        if plain in names:
            return _percentages(designation, xraydb), density
    if _is_designation(name):
        shares = _percentages(name, xraydb)
        return shares, 100 / sum(share / xraydb.atomic_density(z) for z, share in shares.items())
    formula, density = _formula(name, xraydb)
    atoms = xraydb.chemparse(formula)
    masses = {xraydb.atomic_number(symbol): count * xraydb.atomic_mass(symbol) for symbol, count in atoms.items()}
    return masses, density


def _symbols(designation: str) -> list[tuple[str, str]]:
    """Return each element's symbol and the number after it, which may be empty."""
    return re.findall(r"([A-Z][a-z]?)(\d+\.?\d*)?", designation)


def _is_designation(name: str) -> bool:
    """Return whether a name is that of an alloy, such as CuZn37, and not a chemical formula."""
    if not re.fullmatch(rf"({'|'.join(_BASES)})([A-Z][a-z]?[\d.]*)+", name):
        return False
    parts = _symbols(name)
    if not all(symbol in _ADDED for symbol, _ in parts):
        return False
    # No compound of these metals has a fraction of an atom, or five and more of one to each of the first.
    return any(float(count or 0) >= 5 or "." in count for _, count in parts)


def _percentages(designation: str, xraydb: Any) -> dict[int, float]:
    """Return an alloy's per cent by weight, by atomic number. The first element has what the others leave."""
    (base, _), *added = _symbols(designation)
    shares = {xraydb.atomic_number(symbol): float(count or _UNNUMBERED) for symbol, count in added}
    shares[xraydb.atomic_number(base)] = 100 - sum(shares.values())
    if min(shares.values()) <= 0:
        raise ValueError(designation)
    return shares


def _formula(name: str, xraydb: Any) -> tuple[str, float]:
    """Return the formula that a name stands for, and its usual density in g/cm^3; 0 if there is none."""
    common = "graphite" if name == "C" else name.lower()
    if common in _COMMON:
        return _COMMON[common]
    # xraydb matches names in any letter case, and would take TiN for tin.
    known = xraydb.find_material(name)
    if known and (known.formula == name or not _is_formula(name, xraydb)):
        return known.formula, known.density
    if re.fullmatch("[A-Z][a-z]?", name):
        return name, xraydb.atomic_density(name)
    return name, 0.0


def _is_formula(name: str, xraydb: Any) -> bool:
    try:
        return bool(xraydb.chemparse(name))
    except (ValueError, KeyError):
        return False


@cache
def element(z: int) -> tuple[str, float]:
    """Return an element's symbol and atomic mass."""
    import xraydb

    with _database:
        return xraydb.atomic_symbol(z), xraydb.atomic_mass(z)
