"""A stack of exposures, fused as its views stream by."""

from collections.abc import Sequence

import numpy as np

from hdrcore.detector.flat_field import normalized, stacked
from hdrcore.frames import Frame, Stream
from hdrcore.fusion.stack import Stack
from hdrcore.jit.correct import bridge
from hdrcore.jit.fuse import fuse_counts

_TABLE = 1024
_FLUX_PIXELS = 5000


def line_integrals(stack: Stack) -> Stream:
    """Return the stream of a fitted stack."""
    return Fused(stack) if stack.curves else normalized(stack.given or stack.levels[0])


class Fused(Stream):
    """Exposures, from the dimmest to the brightest, each mapped by a curve onto one scale and then joined."""

    def __init__(self, stack: Stack) -> None:
        self.stack, self.shape = stack, stack.levels[0].exposure.shape
        self._read = list(range(len(stack.levels))) if stack.only is None else [stack.only]
        self._rows = slice(None) if stack.rows is None else stack.rows
        self.dark, self.air = (np.array([stack.levels[k].images[i][self._rows] for k in self._read]) for i in (0, 1))
        self.levels = np.array([stack.levels[k].packed for k in self._read])
        self.tables, self.biases = np.empty((2, len(self._read), _TABLE), np.float32)
        self.scales = np.empty((len(self._read), 4), np.float32)
        for slot, k in enumerate(self._read):
            levels, curve = stack.levels[k], stack.curves[k]
            brightest = min(levels.saturation, 2 * float(np.nanmax(levels.sample.raw)))
            signal = max(brightest - float(np.mean(levels.exposure.dark)), 2 * levels.floor)
            at = np.linspace(np.log(levels.air / signal) - 1, np.log(levels.air / levels.floor) + 0.5, _TABLE)
            dimmest_pixel = max(float(np.quantile(levels.gain, 0.01)), 0.1)
            self.tables[slot], self.biases[slot] = curve(at), stack.bias(k, at)
            burnt = curve(np.log(dimmest_pixel * levels.air / signal))
            self.scales[slot] = at[0], 1 / (at[1] - at[0]), burnt, self.biases[slot].max()

    def read(self, view: int) -> Frame:
        frame, rows = self._join(view, np.empty((0, 0, 0), np.float32)), self.stack.rows
        if rows is None:
            return frame
        nearest = np.searchsorted((rows[:-1] + rows[1:]) / 2, np.arange(self.shape[1]))
        return Frame(frame.values[nearest], frame.weights[nearest])

    def shares(self, view: int) -> np.ndarray:
        """Return `[exposure, row, column]`: what each exposure gave to each pixel. Invalid pixels have none."""
        self._join(view, used := np.zeros_like(self.air))
        if self.stack.method != "curve":
            used = (used > 0) & (np.cumsum(used[::-1] > 0, axis=0)[::-1] == 1)
        return used / np.maximum(used.sum(axis=0), 1e-30)

    def _join(self, view: int, used: np.ndarray) -> Frame:
        (raws, drifts), scales = self._readout(view), self.scales.copy()
        scales[:, 0] += drifts[self._read]
        frame = Frame(np.empty_like(self.air[0]), np.empty_like(self.air[0]))
        (values, weights), blend = frame, self.stack.method == "curve"
        counts, maps = stacked([raws[k][self._rows] for k in self._read]), (self.tables, self.biases, scales)
        fuse_counts(counts, self.dark, self.air, self.levels, *maps, blend, values, weights, used)
        for raw in counts:  # Where the exposure that would have measured is blind, the others' bounds are far off.
            if raw.dtype.kind == "f" and (lost := np.isnan(raw) & (weights <= 0)).any():
                values[lost], weights[lost] = np.nan, 0
        if np.isnan(values.min()):
            bridge(frame.values)
        return frame

    def _readout(self, view: int) -> tuple[list[np.ndarray], np.ndarray]:
        last = vars(self.stack.shared) if self.stack.shared else {}
        if last.get("view") != view:
            raws = [levels.exposure.images[view] for levels in self.stack.levels]
            last |= {"view": view, "readout": (raws, self._drifts(raws))}
        return last["readout"]

    def _drifts(self, raws: Sequence[np.ndarray]) -> np.ndarray:
        """Return what the drift of the flux adds to each exposure's line integrals in one view."""
        offsets = np.array([levels.offset(raw) for levels, raw in zip(self.stack.levels, raws, strict=True)])
        if any(follows := self.stack.follows):
            pixels = np.arange(0, raws[0].size, 1 + 2 * (raws[0].size // (2 * _FLUX_PIXELS)))
            frames = [levels.at(raw, pixels) for levels, raw in zip(self.stack.levels, raws, strict=True)]
            for k in np.flatnonzero(follows).tolist():
                steady = frames[k]._replace(values=frames[k].values - offsets[k])
                offsets[k + 1] = self.stack.links[k].offset(steady, frames[k + 1])[0]
        return offsets
