"""A model of the tube, and responses from a stack of voltages where no rough volume can be had.

How the line integral at one voltage goes with that at the next depends on the spectrum. So a model of the
tube that reproduces all those relations also predicts the hardening, though only to a few percent of cupping.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from hdrcore.fusion.curve import Curve, binned_medians
from hdrcore.fusion.stack import Stack
from hdrcore.hardening.response import Response
from hdrcore.physics.detector import response
from hdrcore.physics.materials import attenuation
from hdrcore.physics.spectra import bremsstrahlung, k_lines

# The unknowns: a likely value, and the factor by which it may well be off.
TUBE = {
    "Al filter, mm": (2.0, 4.0),
    "Cu filter, mm": (0.03, 15.0),
    "CsI scintillator, mm": (0.6, 2.5),
    "W of the anode, mm": (0.002, 2.0),
    "K lines": (1.0, 1.5),
}
_UNKNOWNS = TUBE | {"density, as a share of the tables'": (1.0, 1.05)}
_THICKEST = {"Al filter, mm": 60.0, "Cu filter, mm": 20.0, "CsI scintillator, mm": 30.0, "W of the anode, mm": 0.05}
_MOST_DOUBTS, _MOST_MISFIT = 5, 8  # deviations: of the density, and of the relations between the voltages


class TubeModel:
    """A tungsten anode behind two filters, and a scintillator, at some rising energies."""

    def __init__(self, kev: np.ndarray) -> None:
        self._kev, self._likely = kev, np.array([likely for likely, _ in TUBE.values()])
        self._widths = np.gradient(kev)
        self._lines = lru_cache(32)(lambda voltages: k_lines(np.array(voltages)[:, None], kev))
        self._absorbers = np.array([attenuation(name, kev) for name in ("Al", "Cu", "CsI", "W")])

    def signal(self, voltages: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Return `[voltage, energy]` in arbitrary units.

        `logs` are those of the factors on the values in `TUBE`, for all voltages or for each.
        """
        *mm, lines = (self._likely * np.exp(np.atleast_2d(logs))).T[..., None]
        al, cu, csi, anode = np.array(mm) * self._absorbers[:, None]
        photons = bremsstrahlung(voltages[:, None], self._kev) * np.exp(-anode) + lines * self._lines(tuple(voltages))
        return photons * np.exp(-al - cu) * response(self._kev, csi) * self._widths + 1e-300


def fit_spectra(stack: Stack, material: str) -> tuple[list[Response], dict[str, float]]:
    """Return the response of each exposure, and the tube that was fitted."""
    voltages = np.array([levels.exposure.kv for levels in stack.levels], float)
    kev = np.linspace(min(8, voltages.min() / 4), voltages.max(), 160)
    mu, model = attenuation(material, kev), TubeModel(kev)
    samples = [levels.sampled() for levels in stack.levels]
    highest = [np.quantile(values[weights > 0], 0.9999) for values, weights in samples]
    thickness = 1.5 * max(highest) / mu.min() * np.linspace(0, 1, 200) ** 2.5
    passed = np.exp(-np.outer(thickness, mu - mu.min()))
    likely, doubt = np.log(np.array(list(_UNKNOWNS.values()))).T

    def curves(x: np.ndarray) -> list[Curve]:
        logs = doubt * np.clip(x[: len(likely)], -5, 5)
        signal, density = model.signal(voltages, logs[:-1]), np.exp(logs[-1])
        return [Curve(thickness / density, mu.min() * thickness - np.log(passed @ row / row.sum())) for row in signal]

    relations = []
    for link in stack.links:
        _, bright, dim_variance, bright_variance = link.overlap
        _, y, variance = binned_medians(bright, bright, dim_variance + bright_variance, bins=16)
        relations.append((link.curve.inverse()(y), y, np.hypot(0.002, variance)))
    unknown_air = [k for k, levels in enumerate(stack.levels) if levels.air_from == "overlap"]

    def shifts(x: np.ndarray) -> np.ndarray:
        shift = np.zeros(len(voltages))
        shift[unknown_air] = x[len(likely) :]
        return shift

    def misfits(x: np.ndarray) -> np.ndarray:
        tried, shift = curves(x), shifts(x)
        parts = [
            (tried[k + 1](tried[k].inverse()(dim - shift[k])) + shift[k + 1] - bright) / (2 * error)
            for k, (dim, bright, error) in enumerate(relations)
        ]
        return np.concatenate([*parts, x[: len(likely)]])

    starts = (np.r_[0, copper, np.zeros(len(likely) - 2 + len(unknown_air))] for copper in (0, 1))
    best = min((least_squares(misfits, start, max_nfev=40) for start in starts), key=lambda fit: fit.cost)
    responses = []
    for curve, shift, top, kv in zip(curves(best.x), shifts(best.x), highest, voltages, strict=True):
        shifted = Curve(curve.x, curve.y + shift)
        responses.append(Response(shifted, float(shifted.inverse()(top)), kv=float(kv)))
    tube = dict(zip(_UNKNOWNS, np.exp(likely + doubt * best.x[: len(likely)]).tolist(), strict=True))
    return responses, tube | {"misfit": float(np.sqrt(np.mean(best.fun**2)))}


def absurdity(tube: Mapping[str, float]) -> str | None:
    """Return what no real scanner has, in a fitted tube."""
    for name, (likely, doubt) in _UNKNOWNS.items():
        # Any filter may be absent, but the material's density is known both ways.
        excess = np.log(tube[name] / likely) / np.log(doubt)
        if tube[name] > _THICKEST.get(name, np.inf) or (name.startswith("density") and abs(excess) > _MOST_DOUBTS):
            return f"{name}: {tube[name]:.3g}"
    return f"a misfit of {tube['misfit']:.0f} deviations" if tube["misfit"] > _MOST_MISFIT else None
