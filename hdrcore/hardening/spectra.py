"""Spectrum estimation: a model of the tube, and hardening curves from a stack of voltages without a rough volume.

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
DENSITY = "density, as a share of the tables'"
_UNKNOWNS = TUBE | {DENSITY: (1.0, 1.05)}

# No real scanner lies beyond these.
_THICKEST = {"Al filter, mm": 60.0, "Cu filter, mm": 20.0, "CsI scintillator, mm": 30.0, "W of the anode, mm": 0.05}
_MOST_DENSITY_ERROR = 5  # prior deviations
_MOST_MISFIT = 8  # deviations of the relations between the voltages


class TubeModel:
    """A tungsten anode behind two filters, and a scintillator, at some rising energies."""

    def __init__(self, kev: np.ndarray) -> None:
        self._kev = kev
        self._likely = np.array([likely for likely, _ in TUBE.values()])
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
    mu = attenuation(material, kev)
    model = TubeModel(kev)
    samples = (levels.sampled() for levels in stack.levels)
    highest = [np.quantile(values[weights > 0], 0.9999) for values, weights in samples]
    thickness = 1.5 * max(highest) / mu.min() * np.linspace(0, 1, 200) ** 2.5
    passed = np.exp(-np.outer(thickness, mu - mu.min()))
    relations = _relations(stack)

    # The unknowns are those of `_UNKNOWNS` in prior deviations, then the zero of each exposure that saturates in air.
    likely, deviations = np.log(np.array(list(_UNKNOWNS.values()))).T
    count = len(_UNKNOWNS)
    saturated = [k for k, levels in enumerate(stack.levels) if levels.air_from == "overlap"]

    def curves_of(unknowns: np.ndarray) -> list[Curve]:
        logs = deviations * np.clip(unknowns[:count], -5, 5)
        density = np.exp(logs[-1])
        return [
            Curve(thickness / density, mu.min() * thickness - np.log(passed @ spectrum / spectrum.sum()))
            for spectrum in model.signal(voltages, logs[:-1])
        ]

    def zeros_of(unknowns: np.ndarray) -> np.ndarray:
        zeros = np.zeros(len(voltages))
        zeros[saturated] = unknowns[count:]
        return zeros

    def misfits(unknowns: np.ndarray) -> np.ndarray:
        curves = curves_of(unknowns)
        zeros = zeros_of(unknowns)
        parts = []
        for k, (dim, bright, error) in enumerate(relations):
            mm = curves[k].inverse()(dim - zeros[k])
            parts.append((curves[k + 1](mm) + zeros[k + 1] - bright) / (2 * error))
        return np.concatenate([*parts, unknowns[:count]])

    starts = np.zeros((2, count + len(saturated)))
    starts[1, 1] = 1  # with a copper filter
    best = min((least_squares(misfits, start, max_nfev=40) for start in starts), key=lambda fit: fit.cost)

    responses = []
    for curve, zero, top, kv in zip(curves_of(best.x), zeros_of(best.x), highest, voltages, strict=True):
        shifted = Curve(curve.x, curve.y + zero)
        responses.append(Response(shifted, float(shifted.inverse()(top)), kv=float(kv)))
    tube = dict(zip(_UNKNOWNS, np.exp(likely + deviations * best.x[:count]).tolist(), strict=True))
    tube["misfit"] = float(np.sqrt(np.mean(best.fun**2)))
    return responses, tube


def _relations(stack: Stack) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return for each two neighbouring exposures the dimmer's line integrals, the brighter's, and their errors."""
    relations = []
    for link in stack.links:
        _, bright, dim_variance, bright_variance = link.overlap
        _, medians, variance = binned_medians(bright, bright, dim_variance + bright_variance, bins=16)
        relations.append((link.curve.inverse()(medians), medians, np.hypot(0.002, variance)))
    return relations


def absurdity(tube: Mapping[str, float]) -> str | None:
    """Return what no real scanner has, in a fitted tube; None if it is plausible."""
    # Any filter may be absent, but the material's density is known both ways.
    for name, thickest in _THICKEST.items():
        if tube[name] > thickest:
            return f"{name}: {tube[name]:.3g}"
    likely, factor = _UNKNOWNS[DENSITY]
    if abs(np.log(tube[DENSITY] / likely) / np.log(factor)) > _MOST_DENSITY_ERROR:
        return f"{DENSITY}: {tube[DENSITY]:.3g}"
    if tube["misfit"] > _MOST_MISFIT:
        return f"a misfit of {tube['misfit']:.0f} deviations"
    return None
