"""Fitting spectra, materials and scatter to rays of known length in each material.

This is a robust, bounded least-squares fit by Levenberg-Marquardt steps. `beam_prior.py` says what the unknowns are.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from hdrcore.hardening.beam import SCATTER, Beam
from hdrcore.materials.beam_prior import BeamPrior, Stated
from hdrcore.noise import robust_deviation

_WORTH = 400  # Errors of the model are shared by many rays. All of them together count as so many measurements.
_OUTLIER = 2.5  # deviations, from which a ray counts less and less
_LEAST_MISFIT = 0.3  # of the rays' errors. A fit that is closer than this is no better for it.
_TAILS = 8  # the degrees of freedom of a stated density's Student t prior
_NUDGE = 1e-4  # prior deviations: the step of the finite differences
_MOST_STEPS = 40
_MOST_TRIALS = 8  # of one step, each with more damping
_LEAST_GAIN = 0.3  # A step that lowers the cost by less ends the fit.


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


class BeamFit(NamedTuple):
    """A fitted beam, its unknowns in prior deviations, and the typical ray's misfit in units of its error.

    `cost` joins that with how unlikely the unknowns are, on the scale of a chi-square.
    """

    beam: Beam
    unknowns: np.ndarray
    misfit: float
    cost: float


class BeamFitter:
    """Fits beams for one scan. `levels` is the rough attenuation of each material, in 1/mm."""

    def __init__(self, stated: Stated, levels: Sequence[float]) -> None:
        self._prior = BeamPrior(stated, levels)

    def fit(self, rays: KnownRays, terms: Collection[str], start: BeamFit | None = None) -> BeamFit:
        """Return the best beam that has only those `terms` of scatter."""
        used = np.array([name in terms for name in SCATTER])
        rays = rays._replace(lengths=np.column_stack([rays.lengths, rays.holder, rays.edges]))
        starts = [start.unknowns] if start else list(self._prior.starts())
        return min((self._descend(rays, used, unknowns) for unknowns in starts), key=lambda fit: fit.cost)

    def tube(self, fit: BeamFit) -> dict[str, float]:
        """Return the fitted tube, the lightest material's density as a share of the expected one, and the misfit."""
        return self._prior.tube(fit.unknowns) | {"misfit": fit.misfit}

    def densities(self, fit: BeamFit) -> np.ndarray:
        """Return each stated material's density as a share of the one that was expected; 1 for the others."""
        return self._prior.densities(fit.unknowns)

    def _descend(self, rays: KnownRays, used: np.ndarray, unknowns: np.ndarray) -> BeamFit:
        """Take damped Gauss-Newton steps, with weights that are renewed from the residuals at each."""
        prior = self._prior
        valid = np.isfinite(rays.errors)
        free = prior.free(used)
        heavy_tailed = prior.heavy_tailed()
        lowest, highest = prior.bounds()
        nudges = _NUDGE * np.eye(len(free))[free]

        def residuals_of(beam: Beam) -> np.ndarray:
            return ((rays.values - _predicted(beam, rays)[0]) / rays.errors)[valid]

        beam = prior.beam(unknowns, used)
        residuals = residuals_of(beam)
        damping = 1.0
        for _ in range(_MOST_STEPS):
            scale = max(robust_deviation(residuals), _LEAST_MISFIT)
            weights = _WORTH / len(residuals) / (scale**2 + (residuals / _OUTLIER) ** 2)
            nudged = [prior.beam(unknowns + nudge, used) for nudge in nudges]
            jacobian = (_changes(beam, nudged, rays) / rays.errors.astype(np.float32))[:, valid].astype(float) / _NUDGE
            prior_weights = 1 / (1 + heavy_tailed * unknowns**2 / _TAILS)[free]
            normal = (jacobian * weights) @ jacobian.T
            downhill = jacobian @ (weights * residuals) - prior_weights * unknowns[free]
            bounds = np.minimum(lowest - unknowns, 0)[free], np.maximum(highest - unknowns, 1e-9)[free]

            before = _data_cost(residuals, scale) + _prior_cost(unknowns, heavy_tailed)
            for _ in range(_MOST_TRIALS):
                root = np.linalg.cholesky(normal + (1 + damping) * np.diag(prior_weights))
                trial = unknowns.copy()
                trial[free] += lsq_linear(root.T, np.linalg.solve(root, downhill), bounds, "bvls").x
                trial_beam = prior.beam(trial, used)
                trial_residuals = residuals_of(trial_beam)
                after = _data_cost(trial_residuals, scale) + _prior_cost(trial, heavy_tailed)
                if after < before:
                    unknowns = trial
                    beam = trial_beam
                    residuals = trial_residuals
                    damping /= 5
                    break
                damping = 10 * damping + 1
            if not after < before - _LEAST_GAIN:
                break

        sizes = np.abs(residuals)
        misfit = float(np.sqrt(np.mean(np.minimum(sizes, 3 * np.quantile(sizes, 0.8)) ** 2)))
        cost = 2 * _WORTH * np.log(max(misfit, _LEAST_MISFIT)) + _prior_cost(unknowns, heavy_tailed)
        return BeamFit(prior.finished(beam, unknowns), unknowns, misfit, cost)


def _data_cost(residuals: np.ndarray, scale: float) -> float:
    """Return the Cauchy loss of residuals whose typical size is `scale`, on the scale of a chi-square."""
    return float(_WORTH * _OUTLIER**2 * np.mean(np.log1p((residuals / scale / _OUTLIER) ** 2)))


def _prior_cost(unknowns: np.ndarray, heavy_tailed: np.ndarray) -> float:
    """Return how unlikely some unknowns are, on the same scale."""
    return float(np.sum(np.where(heavy_tailed, _TAILS * np.log1p(unknowns**2 / _TAILS), unknowns**2)))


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
        for material in np.flatnonzero((other.attenuations != beam.attenuations).any(axis=1)):
            denser = beam.spectra * (other.attenuations[material] - beam.attenuations[material])
            change -= rays.lengths[:, material] * (denser.astype(np.float32) @ passed)
        if (other.scatter != beam.scatter).any():
            change += (rays.terms @ (other.scatter - beam.scatter)[..., None])[..., 0]
        change[:] = (other.zeros - beam.zeros)[:, None] - change / signal
    return changes
