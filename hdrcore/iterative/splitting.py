"""Maximising the posterior at any size, with one projection and one back-projection an iteration.

The rays' estimates u are split from the volume x, under the constraint Ax = u. The primal-dual hybrid gradient
method then takes three plain steps: denoise x, weigh each u against its measurement, and pass Ax - u through a
ramp filter to the multipliers. The filter nearly undoes AAᵀ, so that coarse and fine errors go equally fast, and it
never meets the weights, so rays may be noisy, missing or mere bounds in any pattern.

Ramani and Fessler, "A splitting-based iterative algorithm for accelerated statistical X-ray CT reconstruction",
IEEE TMI 31, 677 (2012). Wang, Kudo, Yamazaki and Liu, "A fast regularized iterative algorithm for fan-beam CT
reconstruction", Phys. Med. Biol. 64, 145006 (2019).
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import fft

from hdrcore.iterative.band import as_lines
from hdrcore.iterative.posterior import KNEE, STRENGTH, trusted, typical_certainty
from hdrcore.iterative.problem import Solver, Source, in_chunks
from hdrcore.iterative.workspace import State, Workspace
from hdrcore.jit.denoise import denoise
from hdrcore.jit.estimates import estimate
from hdrcore.threads import Workers, blocks

_DENOISING_WEIGHT = 0.1  # as a share of the material
_RAY_STEP = 2.0  # The step size of the rays' estimates, in typical variances.
_ROUNDS = 4  # of denoising in an iteration
_LINES = 64  # that a thread denoises at a time
_SAMPLES = 500_000  # voxels, from which the prior's weight is found
_STRETCH_TOLERANCE = 1.25  # The multipliers' step is shortened once its bound is broken by this factor.

# The names under which `state.json` stores the step size of the rays' estimates, and the backtracking factor.
_RAY_STEP_KEY = "give"
_BACKTRACKING_KEY = "caution"


@dataclass(frozen=True)
class Splitting(Solver):
    """The most probable volume. `level` is the material's attenuation, and all volumes are in 1/mm.

    Attributes
    ----------
    strength
        A factor on the prior's default weight.
    mean
        The volume from which departures cost their total variation. By default, zero.
    support
        Positive where material may be.
    """

    level: float
    start: Source
    strength: float = 1.0
    mean: Source | None = None
    support: Source | None = None

    BYTES = 20, 14, (24, 32), 2 * _ROUNDS + 1

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        return trusted(weights, self._solid)

    def prepare(self, work: Workspace) -> None:
        state = work.state
        work.over_views(self._measured)
        work.over_planes(self._begin)
        x, certainty = (sample[sample.span] for sample in (state.pop("sample"), state.pop("certainty")))
        typical = typical_certainty(certainty, x / self._solid)
        del state["measured"]
        # The step of x is such that the prior has a fixed reach, and that of u about a ray's variance.
        weight = self.strength * STRENGTH * math.sqrt(typical)
        state["step"] = _DENOISING_WEIGHT * self._solid / weight
        state[_RAY_STEP_KEY] = _RAY_STEP * self._rays_a_voxel * self._coherence[0] / typical
        state[_BACKTRACKING_KEY] = 1.0
        work.over_views(self._compare)

    def iterate(self, work: Workspace) -> None:
        work.over_planes(self._descend)
        work.over_views(self._compare)
        # The filter comes from a bound that an odd geometry may break. The last move tells.
        state = work.state
        moved = state["moved"] / state["step"] + state["yielded"] / state[_RAY_STEP_KEY]
        if moved > 0 and state["stretch"] > _STRETCH_TOLERANCE * moved:
            state[_BACKTRACKING_KEY] *= state["stretch"] / moved

    @property
    def _solid(self) -> float:
        """What one voxel of material adds to a line integral."""
        return self.level * self.problem.pair.grid.voxel

    @property
    def _rays_a_voxel(self) -> float:
        return math.prod(self.problem.rebinning.pixels_a_voxel)

    @cached_property
    def _coherence(self) -> np.ndarray:
        """For each frequency along a row, how many views at most project the same wave of the volume."""
        geometry = self.problem.pair.geometry
        grid = self.problem.pair.grid
        length = geometry.detector[1]
        waves = np.arange(length) / (2 * length) * self.problem.rebinning.pixels_a_voxel[1] * max(grid.shape[1:])
        # A wave that fits the grid so many times keeps its direction within one over that, in radians.
        angles = np.sort(np.radians(geometry.angles) % np.pi)
        widths = np.pi * 0.7 ** np.arange(30)
        counts = []
        for width in widths:
            ends = np.searchsorted(np.concatenate([angles, angles + np.pi]), angles + width)
            counts.append(np.max(ends - np.arange(len(angles))))
        views = np.interp(1 / np.maximum(waves, 1e-9), widths[::-1], counts[::-1])
        # On a helix, only some of the views see each height.
        is_slice = geometry.detector[0] == grid.shape[0] == 1
        rise = 0.0 if is_slice else np.ptp(geometry.centre[:, 2]) / grid.voxel
        height = geometry.detector[0] / self.problem.rebinning.pixels_a_voxel[0]
        return np.maximum(views * min(1.0, height / max(rise, 1e-9)), 1)

    def _measured(self, state: State, run: range, workers: Workers) -> State:
        return {"measured": np.maximum(state["weights"][run], 0)}

    def _begin(self, state: State, run: range, workers: Workers) -> State:
        """Draw the start and the prior, and sample how much weight the rays put into each voxel."""
        grid = self.problem.pair.grid
        arrays = dict[str, np.ndarray]()
        axes = 2 if grid.shape[0] > 1 else 1  # Every plane is sampled.
        stride = math.ceil((math.prod(grid.shape) / _SAMPLES) ** (1 / axes))
        sampled = np.s_[:, stride // 2 :: stride, min(stride, grid.shape[0]) // 2 :: stride]
        arrays["certainty"] = self.backprojected(state["measured"], run, workers)[sampled].copy()
        if self.mean:
            arrays["mean"] = self.drawn(self.mean, run)
        arrays["x"] = np.maximum(arrays["mean"], 0) if self.mean else self.drawn(self.start, run)
        if self.support:
            arrays["allowed"] = self.drawn(self.support, run) > 0
            arrays["x"] *= arrays["allowed"]
        lines = as_lines(arrays["x"])
        duals = np.zeros((*lines.shape[:2], 3, lines.shape[2]), np.int16)
        return arrays | {"sample": arrays["x"][sampled].copy(), "duals": duals}

    def _descend(self, state: State, run: range, workers: Workers) -> State:
        """Move x against the multipliers, and denoise it."""
        wide = range(max(run.start - _ROUNDS - 1, 0), min(run.stop + _ROUNDS, state["x"].span.stop))
        noisy = self.backprojected(state["multipliers"], wide, workers)

        def move(chunk: range, place: slice) -> None:
            noisy[place] *= np.float32(-state["step"])
            noisy[place] += state["x"][chunk]

        in_chunks(move, wide, noisy, workers)
        mean = _lines_or_empty(state, "mean", wide, np.float32)
        allowed = _lines_or_empty(state, "allowed", wide, bool)
        old_duals = state["duals"][wide]
        x = np.empty((len(run), *noisy.shape[1:]), np.float32)
        duals = np.empty((len(run), *old_duals.shape[1:]), np.int16)
        settings = (_DENOISING_WEIGHT * self._solid, KNEE * self._solid, _ROUNDS)
        task = partial(denoise, as_lines(noisy), old_duals, mean, allowed, settings, run.start - wide.start)
        count = old_duals.shape[1]
        tasks = workers.threads * math.ceil(count / _LINES / workers.threads)
        size = max(math.ceil(count / tasks), 16)
        workers.map(lambda lines: task((lines.start, lines.stop), as_lines(x), duals), blocks(count, size))

        def change(chunk: range, place: slice) -> float:
            difference = x[place] - state["x"][chunk]
            return _dot(difference, difference)

        return {"x": x, "duals": duals, "moved": sum(in_chunks(change, run, x, workers))}

    def _compare(self, state: State, run: range, workers: Workers) -> State:
        """Project x, bring the estimates toward the measurements, and add the filtered gap to the multipliers."""
        gaps = self.projected(state["x"], run, workers)
        first = "estimates" not in state
        estimates = np.empty_like(gaps)
        multipliers = np.empty_like(gaps)
        ray_step = state[_RAY_STEP_KEY]
        kernel = self._rays_a_voxel * max(self.problem.pair.grid.shape[1:]) * self._coherence
        response = (1 / (state[_BACKTRACKING_KEY] * (state["step"] * kernel + ray_step))).astype(np.float32)

        def update(chunk: range, place: slice) -> tuple[float, float, float]:
            values = state["values"][chunk]
            weights = state["weights"][chunk]
            gap = gaps[place]
            if first:  # From estimates that are the measurements, the first step is one of FDK.
                unmet_bounds = (weights < 0) & (gap < values)
                old_estimates = np.where((weights > 0) | unmet_bounds, values, gap)
                old_multipliers = np.zeros_like(gap)
            else:
                old_estimates = state["estimates"][chunk]
                old_multipliers = state["multipliers"][chunk]
            old = old_estimates.reshape(-1), old_multipliers.reshape(-1)
            misfit, moved = estimate(
                values.reshape(-1), weights.reshape(-1), ray_step, old, estimates[place].reshape(-1), gap.reshape(-1)
            )
            change = np.zeros_like(gap) if first else gap - state["gaps"][chunk]
            sampled = change[:, ::8]
            stretch = _dot(sampled, _filtered(sampled, response)) * change.shape[1] / sampled.shape[1]
            np.add(old_multipliers, _filtered(gap + change, response), out=multipliers[place])
            return misfit, moved, stretch

        sums = np.sum(in_chunks(update, run, gaps, workers), axis=0).tolist()
        arrays = {"estimates": estimates, "multipliers": multipliers, "gaps": gaps}
        return arrays | dict(zip(("misfit", "yielded", "stretch"), sums, strict=True))


def _filtered(images: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Filter rows as if mirrored at their ends, where the part may be cut off."""
    spectrum = fft.dct(images)
    spectrum *= response
    return fft.idct(spectrum, overwrite_x=True)


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.einsum("ijk,ijk->", first, second))


def _lines_or_empty(state: State, name: str, planes: range, dtype: type) -> np.ndarray:
    """Return some planes of a volume that the state may lack, as the denoiser takes them."""
    if name not in state:
        return np.empty((0, 0, 0), dtype)
    return as_lines(state[name][planes])
