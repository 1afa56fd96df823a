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

_REACH = 0.1  # The weight of each denoising, as a share of the material.
_GIVE = 2.0  # The step of the rays' estimates, in typical variances.
_ROUNDS = 4  # of denoising in an iteration
_LINES = 64  # that a thread denoises at a time
_SAMPLES = 500_000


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
        state["step"] = _REACH * self._solid / weight
        state["give"], state["caution"] = _GIVE * self._rays_a_voxel * self._coherence[0] / typical, 1.0
        work.over_views(self._compare)

    def iterate(self, work: Workspace) -> None:
        work.over_planes(self._descend)
        work.over_views(self._compare)
        # The filter comes from a bound that an odd geometry may break. The last move tells.
        state = work.state
        moved = state["moved"] / state["step"] + state["yielded"] / state["give"]
        if state["stretch"] > 1.25 * moved > 0:
            state["caution"] *= state["stretch"] / moved

    @property
    def _solid(self) -> float:
        return self.level * self.problem.pair.grid.voxel

    @property
    def _rays_a_voxel(self) -> float:
        return math.prod(self.problem.matching.pixels_a_voxel)

    @cached_property
    def _coherence(self) -> np.ndarray:
        """For each frequency along a row, how many views at most project the same wave of the volume."""
        geometry, grid = self.problem.pair.geometry, self.problem.pair.grid
        length = geometry.detector[1]
        waves = np.arange(length) / (2 * length) * self.problem.matching.pixels_a_voxel[1] * max(grid.shape[1:])
        # A wave that fits the grid so many times keeps its direction within one over that, in radians.
        angles = np.sort(np.radians(geometry.angles) % np.pi)
        widths, counts = np.pi * 0.7 ** np.arange(30), []
        for width in widths:
            ends = np.searchsorted(np.concatenate([angles, angles + np.pi]), angles + width)
            counts.append(np.max(ends - np.arange(len(angles))))
        views = np.interp(1 / np.maximum(waves, 1e-9), widths[::-1], counts[::-1])
        rise = 0.0 if geometry.detector[0] == grid.shape[0] == 1 else np.ptp(geometry.centre[:, 2]) / grid.voxel
        height = geometry.detector[0] / self.problem.matching.pixels_a_voxel[0]
        return np.maximum(views * min(1.0, height / max(rise, 1e-9)), 1)

    def _measured(self, state: State, run: range, workers: Workers) -> State:
        return {"measured": np.maximum(state["weights"][run], 0)}

    def _begin(self, state: State, run: range, workers: Workers) -> State:
        """Draw the start and the prior, and sample how much weight the rays put into each voxel."""
        grid, found = self.problem.pair.grid, dict[str, np.ndarray]()
        stride = math.ceil((math.prod(grid.shape) / _SAMPLES) ** (1 / (1 + (grid.shape[0] > 1))))
        some = np.s_[:, stride // 2 :: stride, min(stride, grid.shape[0]) // 2 :: stride]
        found["certainty"] = self.backprojected(state["measured"], run, workers)[some].copy()
        if self.mean:
            found["mean"] = self.drawn(self.mean, run)
        found["x"] = np.maximum(found["mean"], 0) if self.mean else self.drawn(self.start, run)
        if self.support:
            found["allowed"] = self.drawn(self.support, run) > 0
            found["x"] *= found["allowed"]
        lines = as_lines(found["x"])
        duals = np.zeros((*lines.shape[:2], 3, lines.shape[2]), np.int16)
        return found | {"sample": found["x"][some].copy(), "duals": duals}

    def _descend(self, state: State, run: range, workers: Workers) -> State:
        """Move x against the multipliers, and denoise it."""
        wide = range(max(run.start - _ROUNDS - 1, 0), min(run.stop + _ROUNDS, state["x"].span.stop))
        noisy = self.backprojected(state["multipliers"], wide, workers)

        def move(chunk: range, place: slice) -> None:
            noisy[place] *= np.float32(-state["step"])
            noisy[place] += state["x"][chunk]

        in_chunks(move, wide, noisy, workers)
        mean, allowed = (
            as_lines(state[name][wide]) if name in state else np.empty((0, 0, 0), kind)
            for name, kind in (("mean", np.float32), ("allowed", bool))
        )
        x, before = np.empty((len(run), *noisy.shape[1:]), np.float32), state["duals"][wide]
        duals, settings = (
            np.empty((len(run), *before.shape[1:]), np.int16),
            (_REACH * self._solid, KNEE * self._solid, _ROUNDS),
        )
        task = partial(denoise, as_lines(noisy), before, mean, allowed, settings, run.start - wide.start)
        count = before.shape[1]
        size = math.ceil(count / (workers.threads * math.ceil(count / _LINES / workers.threads)))
        workers.map(lambda lines: task((lines.start, lines.stop), as_lines(x), duals), blocks(count, max(size, 16)))

        def change(chunk: range, place: slice) -> float:
            return _dot(*[x[place] - state["x"][chunk]] * 2)

        return {"x": x, "duals": duals, "moved": sum(in_chunks(change, run, x, workers))}

    def _compare(self, state: State, run: range, workers: Workers) -> State:
        """Project x, bring the estimates toward the measurements, and add the filtered gap to the multipliers."""
        gaps, first = self.projected(state["x"], run, workers), "estimates" not in state
        estimates, multipliers, give = np.empty_like(gaps), np.empty_like(gaps), state["give"]
        kernel = self._rays_a_voxel * max(self.problem.pair.grid.shape[1:]) * self._coherence
        response = (1 / (state["caution"] * (state["step"] * kernel + give))).astype(np.float32)

        def update(chunk: range, place: slice) -> tuple[float, float, float]:
            values, weights, gap = state["values"][chunk], state["weights"][chunk], gaps[place]
            if first:  # From estimates that are the measurements, the first step is one of FDK.
                before = np.where((weights > 0) | (weights < 0) & (gap < values), values, gap), np.zeros_like(gap)
            else:
                before = state["estimates"][chunk], state["multipliers"][chunk]
            flat = before[0].reshape(-1), before[1].reshape(-1)
            sums = estimate(
                values.reshape(-1), weights.reshape(-1), give, flat, estimates[place].reshape(-1), gap.reshape(-1)
            )
            change = np.zeros_like(gap) if first else gap - state["gaps"][chunk]
            some = change[:, ::8]
            stretch = _dot(some, _filtered(some, response)) * change.shape[1] / some.shape[1]
            np.add(before[1], _filtered(gap + change, response), out=multipliers[place])
            return *sums, stretch

        sums = np.sum(in_chunks(update, run, gaps, workers), axis=0).tolist()
        found = {"estimates": estimates, "multipliers": multipliers, "gaps": gaps}
        return found | dict(zip(("misfit", "yielded", "stretch"), sums, strict=True))


def _filtered(images: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Filter rows as if mirrored at their ends, where the part may be cut off."""
    spectrum = fft.dct(images)
    spectrum *= response
    return fft.idct(spectrum, overwrite_x=True)


def _dot(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.einsum("ijk,ijk->", one, other))
