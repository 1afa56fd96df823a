"""What is known of a beam before it is fitted, and how a vector of unknowns makes a `Beam`.

Every unknown has a likely value and a prior deviation, so a fit is physically possible where the rays say little.
An unknown is counted in its prior deviations from its likely value. A deviation of 0 holds it fixed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdrcore.hardening.beam import SCATTER, Beam
from hdrcore.hardening.spectra import DENSITY, TUBE, TubeModel
from hdrcore.physics.elements import Elements, nearest_element
from hdrcore.physics.materials import AUTO, MOST_KEV, attenuation

_ENERGIES = 48
_UNSTATED_KV = 130.0  # the likely voltage, where none is stated
_MOST_KV = 450.0  # the highest that it can then be
_UNSTATED_Z = 14.0  # the likely atomic number of an "auto" material: a light metal or a mineral
_HOLDER_Z = 6.5  # that of a holder: plastic or foam

# The prior deviations of logarithms.
_STATED_KV = 0.01
_FREE_KV = 0.5
_STATED_DENSITY = 0.01
_FREE_DENSITY = 1.0
_FREE_Z = 0.6
_MEASURED_ZERO = 0.02  # of an exposure that measures air
_FREE_ZERO = 1.0
_BENDS = 0.3  # of the smooth departures of all spectra from the tube's model
_TILT = 0.2  # of each spectrum
_FILTER = 1.0  # of each exposure's own aluminium and copper
_SHARES = (0.05, 0.2, 0.2, 1.0, 1.0, 1.0, 1.0)  # of each exposure's amounts of scatter, beside those of all
_STORED_SCATTER = 0.1  # of a stored beam's amounts of scatter

# The likely amount of each term in `SCATTER`, and its prior deviation.
_LIKELY_SCATTER = np.array([1.0, 0, 0, 0, 0, 0, 0])
_SCATTER_DEVIATIONS = np.array([0.25, 0.05, 0.05, 0.03, 0.02, 0.005, 0.005])

_SWELL = 0.1  # voxels by which blur may have moved the whole surface
_STORED = 0.2  # A stored beam has this share of the prior deviations.
_MOST_DEVIATIONS = 5.0  # No unknown goes further, but for those below.
_MOST_CHANGE = {"density": 3, "zeros": 5, "scatter": np.inf}  # in their own units


class Stated(NamedTuple):
    """What is known beforehand: materials, each exposure's voltage and whether it measures air, and any stored beam."""

    materials: tuple[str, ...]
    voltages: tuple[float | None, ...]
    sees_air: tuple[bool, ...]
    stored: Beam | None = None


class BeamPrior:
    """The beams that one scan may have. `levels` is the rough attenuation of each material, in 1/mm.

    A beam from here has two further materials at its end: the holder, and the swell of the part's surface.

    Attributes
    ----------
    deviations
        The prior deviation of each unknown.
    groups
        Where each kind of unknown lies in the vector.
    """

    def __init__(self, stated: Stated, levels: Sequence[float]) -> None:
        self._stated = stated
        self._voltages = np.array([kv or _UNSTATED_KV for kv in stated.voltages])
        self._kev = kev = _energies(stated, self._voltages)
        self._tube = TubeModel(kev)
        self._elements = Elements(kev)
        self._bends = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(kev)), 3).T[1:]
        self._tabled = [_known_attenuation(name, kev, stated.stored) for name in stated.materials]
        self._atomic_numbers = np.array([*[_UNSTATED_Z] * len(levels), _HOLDER_Z])
        self._levels = np.array([*levels, levels[0]])
        self._typical_energy = int(np.abs(kev - 0.45 * self._voltages.max()).argmin())

        deviations = _prior_deviations(stated, len(self._bends))
        self.deviations = np.concatenate(list(deviations.values()))
        self.groups: dict[str, slice] = {}
        start = 0
        for name, group in deviations.items():
            self.groups[name] = slice(start, start + len(group))
            start += len(group)

    def starts(self) -> np.ndarray:
        """Return `[start, unknown]`: tubes with little, some and much filtering."""
        starts = np.zeros((3, len(self.deviations)))
        starts[:, self.groups["tube"]][:, :2] = [(-1.5, -1.5), (0, 0), (0, 1)]
        return starts

    def free(self, terms: np.ndarray) -> np.ndarray:
        """Return which unknowns are fitted, if only the `terms` of `SCATTER` that are True are used."""
        free = self.deviations > 0
        free[self.groups["scatter"]] = terms
        free[self.groups["shares"]] &= np.tile(terms, len(self._voltages))
        return free

    def heavy_tailed(self) -> np.ndarray:
        """Return which unknowns are stated densities. Most are as in the tables, but an alloy may be far off."""
        mask = np.zeros(len(self.deviations), bool)
        mask[self.groups["density"]] = self.deviations[self.groups["density"]] == _STATED_DENSITY
        return mask

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest value of each unknown."""
        highest = np.full(len(self.deviations), _MOST_DEVIATIONS)
        for name, most in _MOST_CHANGE.items():
            highest[self.groups[name]] = most / self.deviations[self.groups[name]]
        lowest = -highest
        if not self._stated.stored:  # No scatter is negative, but for the swing.
            lowest[self.groups["scatter"]][:-2] = -_LIKELY_SCATTER[:-2] / _SCATTER_DEVIATIONS[:-2]
        return lowest, highest

    def beam(self, unknowns: np.ndarray, terms: np.ndarray) -> Beam:
        """Return the beam of some unknowns, with only the `terms` of `SCATTER` that are True."""
        changes = self._changes(unknowns)
        stated = self._stated
        if stated.stored:
            spectra = stated.stored.spectra
            scatter = stated.stored.scatter * np.exp(changes["scatter"])
            absolute = stated.stored.absolute
        else:
            voltages = np.clip(self._voltages * np.exp(changes["kv"]), 2 * self._kev[0], self._kev[-1])
            filters = np.pad(changes["filters"].reshape(-1, 2), [(0, 0), (0, len(TUBE) - 2)])
            spectra = self._tube.signal(voltages, changes["tube"] + filters)
            scatter = _LIKELY_SCATTER + changes["scatter"]
            absolute = AUTO not in stated.materials and all(stated.voltages)

        spectra = spectra * np.exp(changes["bends"] @ self._bends + np.outer(changes["tilts"], self._bends[0]))
        spectra /= spectra.sum(axis=1, keepdims=True)

        likely = [
            self._element_like(material, changes["z"][material]) if tabled is None else tabled
            for material, tabled in enumerate([*self._tabled, None])
        ]
        attenuations = np.array(likely) * np.exp(changes["density"])[:, None]
        attenuations = np.vstack([attenuations, changes["swell"] * attenuations[0]])

        scatter[..., :-2] = np.maximum(scatter[..., :-2], 0)
        scatter = scatter * terms * np.exp(changes["shares"]).reshape(-1, len(SCATTER))
        # A flat field holds all but the part's own scatter.
        zeros = changes["zeros"] + np.log1p(scatter[:, 1:-2].sum(axis=1))
        return Beam(self._kev, spectra, zeros, attenuations, stated.materials, scatter, absolute)

    def finished(self, beam: Beam, unknowns: np.ndarray) -> Beam:
        """Return a beam without holder and swell, and with each "auto" material named after the nearest element."""
        names = list(beam.materials)
        numbers = self._atomic_numbers * np.exp(self._changes(unknowns)["z"])
        for material in np.flatnonzero(np.array(names) == AUTO):
            electrons = beam.attenuations[material, -1] / self._elements.per_electron(numbers[material])[-1]
            names[material] = nearest_element(numbers[material], electrons)
        return replace(beam, materials=tuple(names), attenuations=beam.attenuations[:-2])

    def tube(self, unknowns: np.ndarray) -> dict[str, float]:
        """Return the tube, and the lightest material's density as a share of the one that was expected."""
        figures = {}
        for (name, (likely, _)), change in zip(TUBE.items(), self._changes(unknowns)["tube"], strict=True):
            figures[name] = likely * float(np.exp(change))
        figures[DENSITY] = float(self.densities(unknowns)[0])
        return figures

    def densities(self, unknowns: np.ndarray) -> np.ndarray:
        """Return each stated material's density as a share of the one that was expected; 1 for the others."""
        shares = np.exp(self._changes(unknowns)["density"][:-1].astype(np.float32))
        return np.where(np.array(self._stated.materials) == AUTO, 1, shares)

    def _changes(self, unknowns: np.ndarray) -> dict[str, np.ndarray]:
        """Return how far each group of unknowns lies from its likely values, in its own units."""
        scaled = unknowns * self.deviations
        return {name: scaled[group] for name, group in self.groups.items()}

    def _element_like(self, material: int, log_change: float) -> np.ndarray:
        """Return the attenuation of an element near the likely one, at the material's rough level."""
        shape = self._elements.per_electron(self._atomic_numbers[material] * np.exp(log_change))
        return shape * self._levels[material] / shape[self._typical_energy]


def _energies(stated: Stated, voltages: np.ndarray) -> np.ndarray:
    """Return the keV at which the beam is modelled."""
    if stated.stored:
        return stated.stored.kev
    highest = 1.02 * voltages.max() if all(stated.voltages) else _MOST_KV
    return np.geomspace(min(10, voltages.min() / 4), min(highest, MOST_KEV), _ENERGIES)


def _known_attenuation(material: str, kev: np.ndarray, stored: Beam | None) -> np.ndarray | None:
    if stored:
        return stored.attenuations[stored.materials.index(material)]
    return None if material == AUTO else attenuation(material, kev)


def _prior_deviations(stated: Stated, bends: int) -> dict[str, np.ndarray]:
    """Return the prior deviations of each group of unknowns."""
    exposures = len(stated.voltages)
    unnamed = np.array([*(name == AUTO for name in stated.materials), True])  # The last is the holder.
    groups: dict[str, ArrayLike] = {
        "tube": np.log([factor for _, factor in TUBE.values()]),
        "kv": np.where([kv is None for kv in stated.voltages], _FREE_KV, _STATED_KV),
        "density": np.where(unnamed, _FREE_DENSITY, _STATED_DENSITY),
        "z": np.where(unnamed, _FREE_Z, 0),
        "bends": np.full(bends, _BENDS),
        "tilts": np.full(exposures, _TILT),
        "filters": np.full(2 * exposures, _FILTER),
        "shares": np.tile(_SHARES, exposures),
        "scatter": _SCATTER_DEVIATIONS,
    }
    deviations = {name: np.array(group, float) for name, group in groups.items()}
    if exposures == 1:  # It has nothing to differ from.
        deviations["filters"][:] = 0
        deviations["shares"][:] = 0
    if stated.stored:
        for group in deviations.values():
            group *= _STORED
        for name in ("tube", "kv", "filters"):
            deviations[name][:] = 0
        deviations["scatter"][:] = _STORED_SCATTER
        deviations["density"][:-1] = _STATED_DENSITY
        deviations["density"][-1] = _FREE_DENSITY
    deviations["swell"] = np.array([_SWELL])
    deviations["zeros"] = np.where(stated.sees_air, _MEASURED_ZERO, _FREE_ZERO)
    return deviations
