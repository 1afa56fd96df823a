"""Fitting spectra, materials and scatter to rays of known length in each material.

Every unknown has a likely value and a doubt, so the result is physically possible where the rays say little.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import lsq_linear

from hdrcore.hardening.beam import SCATTER, Beam
from hdrcore.hardening.spectra import TUBE, TubeModel
from hdrcore.noise import MAD
from hdrcore.physics.elements import Elements, nearest_element
from hdrcore.physics.materials import AUTO, MOST_KEV, attenuation

_ENERGIES = 48
_WORTH = 400  # Errors of the model are shared by many rays. All of them together count as so many measurements.
_OUTLIER = 2.5  # deviations, from which a ray counts less and less
_SCATTER = np.array(
    [(1.0, 0.25), (0, 0.05), (0, 0.05), (0, 0.03), (0, 0.02), (0, 0.005), (0, 0.005)]
)  # each term's likely amount, and doubt
_UNSTATED_KV, _MOST_KV = 130.0, 450.0
_UNSTATED_Z, _HOLDER_Z = 14.0, 6.5
# The doubts of logarithms, for what was stated and what was not.
_KV, _DENSITY, _Z, _ZERO = (0.01, 0.5), (0.01, 1.0), (0.0, 0.6), (0.02, 1.0)
_BENDS, _TILT, _FILTER = 0.3, 0.2, 1.0  # of all spectra; and of each, which may have filters of its own
_TAILS = 8  # the degrees of freedom of a stated density
_SWELL = 0.1  # voxels by which blur may have moved the whole surface
_SHARES = (0.05, 0.2, 0.2, 1.0, 1.0, 1.0, 1.0)  # of each exposure's amounts of scatter, beside those of all
_STORED, _STORED_SCATTER = 0.2, 0.1  # A stored beam has this share of the doubts, and this doubt of its scatter.


class KnownRays(NamedTuple):
    """`lengths[ray, material]` in mm; `values` and `errors`, `[exposure, ray]`; and `terms[exposure, ray, term]`.

    An error is infinite where the exposure has no value. `holder` is what else lies on each ray, in about as many mm
    of the lightest material. `edges` is how many mm a ray gains if the part's surface lies one voxel further out.
    """

    lengths: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    terms: np.ndarray
    holder: np.ndarray
    edges: np.ndarray


class Stated(NamedTuple):
    """What is known beforehand: materials, each exposure's voltage and whether it measures air, and any stored beam."""

    materials: tuple[str, ...]
    voltages: tuple[float | None, ...]
    sees_air: tuple[bool, ...]
    stored: Beam | None = None


class BeamFit(NamedTuple):
    """A fitted beam, its unknowns in units of their doubts, and the typical ray's misfit in units of its error.

    `cost` joins that with how unlikely the unknowns are, on the scale of a chi-square.
    """

    beam: Beam
    unknowns: np.ndarray
    misfit: float
    cost: float


class BeamFitter:
    """Fits beams for one scan. `levels` is the rough attenuation of each material, in 1/mm."""

    def __init__(self, stated: Stated, levels: Sequence[float]) -> None:
        self._stated, stored, count = stated, stated.stored, len(stated.voltages)
        self._voltages = np.array([kv or _UNSTATED_KV for kv in stated.voltages])
        top = min(1.02 * self._voltages.max() if all(stated.voltages) else _MOST_KV, MOST_KEV)
        self._kev = kev = stored.kev if stored else np.geomspace(min(10, self._voltages.min() / 4), top, _ENERGIES)
        self._tube, self._elements = TubeModel(kev), Elements(kev)
        self._bends = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(kev)), 3).T[1:]
        auto = [*(name == AUTO for name in stated.materials), True]  # The last is a holder.
        self._tabled = [None if name == AUTO else attenuation(name, kev) for name in stated.materials]
        self._numbers = np.array([*[_UNSTATED_Z] * len(levels), _HOLDER_Z])
        self._levels, self._typical = (
            np.array([*levels, levels[0]]),
            int(np.abs(kev - 0.45 * self._voltages.max()).argmin()),
        )
        doubts: dict[str, ArrayLike] = {
            "tube": np.log([doubt for _, doubt in TUBE.values()]),
            "kv": [_KV[kv is None] for kv in stated.voltages],
            "density": [_DENSITY[one] for one in auto],
            "z": [_Z[one] for one in auto],
            "bends": [_BENDS] * len(self._bends),
            "tilts": [_TILT] * count,
            "filters": [_FILTER * (count > 1)] * 2 * count,
            "shares": np.array(_SHARES * count) * (count > 1),
            "scatter": _SCATTER[:, 1],
        }
        if stored:
            self._tabled = [stored.attenuations[stored.materials.index(name)] for name in stated.materials]
            doubts = {name: _STORED * np.array(one) for name, one in doubts.items()}
            doubts |= {name: 0 * np.array(doubts[name]) for name in ("tube", "kv", "filters")}
            doubts["scatter"] = [_STORED_SCATTER] * len(SCATTER)
            doubts["density"] = [*np.full(len(levels), _DENSITY[0]), _DENSITY[1]]
        doubts["swell"] = [_SWELL]
        doubts["zeros"] = [_ZERO[not sees] for sees in stated.sees_air]
        self._doubts = np.concatenate([np.array(one, float) for one in doubts.values()])
        ends = np.cumsum([0, *(np.size(one) for one in doubts.values())]).tolist()
        self._slices = {name: slice(*ends[k : k + 2]) for k, name in enumerate(doubts)}

    def fit(self, rays: KnownRays, terms: Collection[str], start: BeamFit | None = None) -> BeamFit:
        """Return the best beam that has only those `terms` of scatter."""
        used = np.array([name in terms for name in SCATTER])
        rays = rays._replace(lengths=np.column_stack([rays.lengths, rays.holder, rays.edges]))
        if start:
            return self._descend(rays, used, start.unknowns)
        starts = np.zeros((3, len(self._doubts)))
        starts[:, self._slices["tube"]][:, :2] = [(-1.5, -1.5), (0, 0), (0, 1)]  # little, some and much filtering
        return min((self._descend(rays, used, one) for one in starts), key=lambda fit: fit.cost)

    def tube(self, fit: BeamFit) -> dict[str, float]:
        """Return the fitted tube, and the lightest material's density as a share of the one that was expected."""
        x = self._named(fit.unknowns)
        figures = {
            name: likely * float(np.exp(more))
            for (name, (likely, _)), more in zip(TUBE.items(), x["tube"], strict=True)
        }
        return figures | {"density, as a share of the tables'": float(self.densities(fit)[0]), "misfit": fit.misfit}

    def densities(self, fit: BeamFit) -> np.ndarray:
        """Return each stated material's density as a share of the one that was expected; 1 for the others."""
        shares = np.exp(self._named(fit.unknowns)["density"][:-1].astype(np.float32))
        return np.where(np.array(self._stated.materials) == AUTO, 1, shares)

    def _named(self, unknowns: np.ndarray) -> dict[str, np.ndarray]:
        scaled = unknowns * self._doubts
        return {name: scaled[part] for name, part in self._slices.items()}

    def _beam(self, unknowns: np.ndarray, used: np.ndarray) -> Beam:
        x, stated, stored = self._named(unknowns), self._stated, self._stated.stored
        if stored:
            spectra, scatter = stored.spectra, stored.scatter * np.exp(x["scatter"])
        else:
            voltages = np.clip(self._voltages * np.exp(x["kv"]), 2 * self._kev[0], self._kev[-1])
            logs = x["tube"] + np.pad(x["filters"].reshape(-1, 2), [(0, 0), (0, len(TUBE) - 2)])
            spectra, scatter = self._tube.signal(voltages, logs), _SCATTER[:, 0] + x["scatter"]
        spectra = spectra * np.exp(x["bends"] @ self._bends + np.outer(x["tilts"], self._bends[0]))
        shapes = [
            self._shape(m, z) if tabled is None else tabled
            for m, (tabled, z) in enumerate(zip([*self._tabled, None], x["z"], strict=True))
        ]
        dense = np.array(shapes) * np.exp(x["density"])[:, None]
        scatter[..., :-2] = np.maximum(scatter[..., :-2], 0)
        scatter = scatter * used * np.exp(x["shares"]).reshape(-1, len(SCATTER))
        return Beam(
            self._kev,
            spectra / spectra.sum(axis=1, keepdims=True),
            x["zeros"] + np.log1p(scatter[:, 1:-2].sum(axis=1)),  # A flat holds all but the part's own scatter.
            np.vstack([dense, x["swell"] * dense[0]]),
            stated.materials,
            scatter,
            stored.absolute if stored else AUTO not in stated.materials and all(stated.voltages),
        )

    def _shape(self, material: int, z: float) -> np.ndarray:
        shape = self._elements.per_electron(self._numbers[material] * np.exp(z))
        return shape * self._levels[material] / shape[self._typical]

    def _with_names(self, beam: Beam, unknowns: np.ndarray) -> Beam:
        names, numbers = list(beam.materials), self._numbers * np.exp(self._named(unknowns)["z"])
        for m in np.flatnonzero(np.array(names) == AUTO):
            electrons = beam.attenuations[m, -1] / self._elements.per_electron(numbers[m])[-1]
            names[m] = nearest_element(numbers[m], electrons)
        return replace(beam, materials=tuple(names), attenuations=beam.attenuations[:-2])

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        highest = np.full(len(self._doubts), 5.0)
        for name, most in (("density", 3), ("zeros", 5), ("scatter", np.inf)):
            highest[self._slices[name]] = most / self._doubts[self._slices[name]]
        lowest = -highest
        if not self._stated.stored:
            lowest[self._slices["scatter"]][:-2] = -_SCATTER[:-2, 0] / _SCATTER[:-2, 1]
        return lowest, highest

    def _descend(self, rays: KnownRays, used: np.ndarray, unknowns: np.ndarray) -> BeamFit:
        """Take damped Gauss-Newton steps, with weights that are renewed from the misfits at each."""
        valid, free = np.isfinite(rays.errors), self._doubts > 0
        free[self._slices["scatter"]] = used
        free[self._slices["shares"]] &= np.tile(used, len(rays.values))
        (lowest, highest), nudges = self._bounds(), 1e-4 * np.eye(len(free))[free]

        # A stated material is mostly what the tables say, but may be an alloy that is far from that.
        wild = np.zeros(len(free))
        wild[self._slices["density"]] = self._doubts[self._slices["density"]] == _DENSITY[0]

        def misfits(beam: Beam) -> np.ndarray:
            return ((rays.values - _predicted(beam, rays)[0]) / rays.errors)[valid]

        def unlikely(at: np.ndarray) -> float:
            return float(np.sum(np.where(wild, _TAILS * np.log1p(at**2 / _TAILS), at**2)))

        def cost(left: np.ndarray, at: np.ndarray) -> float:
            return float(_WORTH * _OUTLIER**2 * np.mean(np.log1p((left / scale / _OUTLIER) ** 2))) + unlikely(at)

        left, damping = misfits(beam := self._beam(unknowns, used)), 1.0
        for _ in range(40):
            scale = max(MAD * float(np.median(np.abs(left))), 0.3)
            weights = _WORTH / len(left) / (scale**2 + (left / _OUTLIER) ** 2)
            nudged = [self._beam(unknowns + nudge, used) for nudge in nudges]
            slopes = (_changes(beam, nudged, rays) / rays.errors.astype(np.float32))[:, valid].astype(float) / 1e-4
            holds = 1 / (1 + wild * unknowns**2 / _TAILS)[free]
            normal, pull = (slopes * weights) @ slopes.T, slopes @ (weights * left) - holds * unknowns[free]
            before = cost(left, unknowns)
            for _ in range(8):
                root = np.linalg.cholesky(normal + (1 + damping) * np.diag(holds))
                bounds = np.minimum(lowest - unknowns, 0)[free], np.maximum(highest - unknowns, 1e-9)[free]
                trial = unknowns.copy()
                trial[free] += lsq_linear(root.T, np.linalg.solve(root, pull), bounds, "bvls").x
                there = misfits(tried := self._beam(trial, used))
                if (after := cost(there, trial)) < before:
                    unknowns, beam, left, damping = trial, tried, there, damping / 5
                    break
                damping = 10 * damping + 1
            if not after < before - 0.3:
                break
        misfit = float(np.sqrt(np.mean(np.minimum(np.abs(left), 3 * np.quantile(np.abs(left), 0.8)) ** 2)))
        return BeamFit(
            self._with_names(beam, unknowns),
            unknowns,
            misfit,
            2 * _WORTH * np.log(max(misfit, 0.3)) + unlikely(unknowns),
        )


def _predicted(beam: Beam, rays: KnownRays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the line integrals and the signals, `[exposure, ray]`, and the transmissions `[energy, ray]`."""
    passed = np.exp(-np.clip(beam.attenuations.T @ rays.lengths.T, -5, 40).astype(np.float32))
    signal = beam.spectra.astype(np.float32) @ passed + (rays.terms @ beam.scatter[..., None])[..., 0]
    signal = np.maximum(signal, 1e-12)
    return beam.zeros[:, None] - np.log(signal), signal, passed


def _changes(beam: Beam, others: list[Beam], rays: KnownRays) -> np.ndarray:
    """Return `[other, exposure, ray]`: how much each of some nearly equal beams would change the line integrals."""
    _, signal, passed = _predicted(beam, rays)
    changes = np.empty((len(others), *signal.shape), np.float32)
    for change, other in zip(changes, others, strict=True):
        change[:] = (other.spectra - beam.spectra).astype(np.float32) @ passed
        for m in np.flatnonzero((other.attenuations != beam.attenuations).any(axis=1)):
            denser = beam.spectra * (other.attenuations[m] - beam.attenuations[m])
            change -= rays.lengths[:, m] * (denser.astype(np.float32) @ passed)
        if (other.scatter != beam.scatter).any():
            change += (rays.terms @ (other.scatter - beam.scatter)[..., None])[..., 0]
        change[:] = (other.zeros - beam.zeros)[:, None] - change / signal
    return changes
