"""Ordered-subset SART, and conjugate gradients for least squares (CGLS), as steps on a workspace."""

import itertools
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdrcore.iterative.iteration import squared, subsets
from hdrcore.iterative.problem import Solver, Source, in_chunks
from hdrcore.iterative.workspace import State, Workspace
from hdrcore.threads import Workers

_SUBSETS = 30  # SART corrects the volume so many times in an iteration, if there are as many views.
_LEAST_COVERAGE = 1e-3  # This keeps the step finite in a voxel that no ray crosses.


@dataclass(frozen=True)
class Sart(Solver):
    """Corrects the volume for one subset of views after another.

    Attributes
    ----------
    typical
        Rays under this weight correct less. With 0, all count alike, and so do lower bounds if `literal`.
    bounds
        In 1/mm.
    """

    start: Source | None = None
    typical: float = 0.0
    relaxation: float = 1.0
    bounds: tuple[float, float] = (0.0, np.inf)
    literal: bool = False

    BYTES = 12, 12, (16, 13)

    @cached_property
    def _subsets(self) -> list[np.ndarray]:
        """The views of each subset."""
        geometry = self.problem.rays.geometry
        return subsets(geometry, min(_SUBSETS, len(geometry)))

    @cached_property
    def _spans(self) -> list[range]:
        """Where each subset lies in the state's arrays."""
        ends = np.cumsum([0, *map(len, self._subsets)]).tolist()
        return [range(first, last) for first, last in itertools.pairwise(ends)]

    @property
    def order(self) -> np.ndarray:
        return np.concatenate(self._subsets)

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        if self.typical:
            return np.clip(weights / np.float32(self.typical), 0, 1)
        return weights != 0 if self.literal else weights > 0

    def prepare(self, work: Workspace) -> None:
        work.over_planes(self._ones)
        work.over_views(self._shares)
        work.over_planes(self._steps)
        del work.state["weights"]

    def iterate(self, work: Workspace) -> None:
        misfit = 0.0
        for span in self._spans:
            work.over_views(self._compare, span)
            misfit += work.state["misfit"]
            work.over_planes(self._correct)
        work.state["misfit"] = misfit

    def _ones(self, state: State, run: range, workers: Workers) -> State:
        return {"x": self.zeros(run) + np.float32(1)}

    def _shares(self, state: State, run: range, workers: Workers) -> State:
        """Divide each ray's weight by its length in the grid, which counts as one voxel at least."""
        lengths = self.projected(state["x"], run, workers)
        return {"shares": np.divide(state["weights"][run], np.maximum(lengths, 1, out=lengths), out=lengths)}

    def _steps(self, state: State, run: range, workers: Workers) -> State:
        """Divide each voxel's step by its largest sum over any subset, which is safe for all of them."""
        steps = self.zeros(run) + np.float32(_LEAST_COVERAGE)
        for span in self._spans:
            np.maximum(steps, self.backprojected(state["weights"], run, workers, span), out=steps)
        x = self.drawn(self.start, run)
        return {"steps": np.divide(np.float32(self.relaxation), steps, out=steps), "x": self._clipped(x)}

    def _compare(self, state: State, run: range, workers: Workers) -> State:
        residual = self.projected(state["x"], run, workers)
        shares = state["shares"][run]
        np.subtract(state["values"][run], residual, out=residual)
        residual *= shares > 0
        misfit = squared(residual)
        residual *= shares
        return {"residual": residual, "misfit": misfit}

    def _correct(self, state: State, run: range, workers: Workers) -> State:
        x = self.backprojected(state["residual"], run, workers)

        def add(chunk: range, place: slice) -> None:
            x[place] *= state["steps"][chunk]
            x[place] += state["x"][chunk]
            self._clipped(x[place])

        in_chunks(add, run, x, workers)
        return {"x": x}

    def _clipped(self, x: np.ndarray) -> np.ndarray:
        """Clip a volume to the bounds, in place."""
        low, high = (np.float32(bound * self.problem.pair.grid.voxel) for bound in self.bounds)
        return np.clip(x, low, high, out=x)


@dataclass(frozen=True)
class Cgls(Solver):
    """Conjugate gradients on the least-squares problem, with weights as shares of a `typical` one, or all alike."""

    start: Source | None = None
    typical: float = 0.0

    BYTES = 8, 12, (16, 20)

    def weigh(self, weights: np.ndarray) -> np.ndarray:
        return np.maximum(weights, 0) / np.float32(self.typical) if self.typical else weights > 0

    def prepare(self, work: Workspace) -> None:
        work.over_planes(self._begin)
        work.over_views(self._first_residual)
        del work.state["values"]

    def iterate(self, work: Workspace) -> None:
        state = work.state
        last_norm = state.get("norm")
        work.over_planes(self._gradient)
        if last_norm:
            work.over_planes(partial(self._add, "direction", "gradient", "direction", state["norm"] / last_norm))
        else:
            state["direction"] = state["gradient"]
        del state["gradient"]
        work.over_views(self._image)
        step = state["norm"] / state["curvature"] if state["curvature"] else 0.0
        work.over_planes(partial(self._add, "x", "x", "direction", step))
        work.over_views(partial(self._next_residual, step))
        del state["image"]

    def _begin(self, state: State, run: range, workers: Workers) -> State:
        return {"x": self.drawn(self.start, run)}

    def _first_residual(self, state: State, run: range, workers: Workers) -> State:
        """The residuals are kept times their weights."""
        residual = self.projected(state["x"], run, workers)
        np.subtract(state["values"][run], residual, out=residual)
        residual *= state["weights"][run]
        return {"residual": residual}

    def _gradient(self, state: State, run: range, workers: Workers) -> State:
        gradient = self.backprojected(state["residual"], run, workers)
        return {"gradient": gradient, "norm": squared(gradient)}

    def _image(self, state: State, run: range, workers: Workers) -> State:
        """Project the search direction, and find the cost's curvature along it."""
        image = self.projected(state["direction"], run, workers)

        def weigh(chunk: range, place: slice) -> float:
            weights = state["weights"][chunk]
            curvature = squared(image[place] * np.sqrt(weights))
            image[place] *= weights
            return curvature

        return {"image": image, "curvature": sum(in_chunks(weigh, run, image, workers))}

    def _next_residual(self, step: float, state: State, run: range, workers: Workers) -> State:
        residual = self._add("residual", "residual", "image", -step, state, run, workers)["residual"]

        def misfit(chunk: range, place: slice) -> float:
            return squared(residual[place] / np.sqrt(np.maximum(state["weights"][chunk], np.float32(1e-30))))

        return {"residual": residual, "misfit": sum(in_chunks(misfit, run, residual, workers))}

    @staticmethod
    def _add(name: str, base: str, addend: str, factor: float, state: State, run: range, workers: Workers) -> State:
        """Return `base + factor * addend` as `name`. All three are names of arrays in the state."""
        out = np.empty((len(run), *state[base].item), np.float32)

        def add(chunk: range, place: slice) -> None:
            np.add(state[base][chunk], np.float32(factor) * state[addend][chunk], out=out[place])

        in_chunks(add, run, out, workers)
        return {name: out}
