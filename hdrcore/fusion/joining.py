"""A stack of exposures, fused as its views stream by."""

from collections.abc import Sequence

import numpy as np

from hdrcore.detector.flat_field import normalized, stacked
from hdrcore.frames import Frame, Stream
from hdrcore.fusion.stack import Stack
from hdrcore.jit.correct import bridge
from hdrcore.jit.fuse import fuse_counts

_TABLE = 1024  # entries in the look-up table of each exposure's curve
_FLUX_PIXELS = 5000  # about, of a view, by which one exposure's flux is matched to another's


def line_integrals(stack: Stack) -> Stream:
    """Return the stream of a fitted stack."""
    return Fused(stack) if stack.curves else normalized(stack.given or stack.levels[0])


class Fused(Stream):
    """Exposures, from the dimmest to the brightest, each mapped by a curve onto one scale and then joined."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.shape = stack.levels[0].exposure.shape
        self._read = list(range(len(stack.levels))) if stack.only is None else [stack.only]
        self._rows = slice(None) if stack.rows is None else stack.rows
        self.dark = np.array([stack.levels[k].images[0][self._rows] for k in self._read])
        self.air = np.array([stack.levels[k].images[1][self._rows] for k in self._read])
        self.levels = np.array([stack.levels[k].packed for k in self._read])
        self.tables, self.biases = np.empty((2, len(self._read), _TABLE), np.float32)
        self.scales = np.empty((len(self._read), 4), np.float32)
        for slot, k in enumerate(self._read):
            self._tabulate(slot, k)

    def _tabulate(self, slot: int, k: int) -> None:
        """Fill the kernel's tables for exposure `k`, over all line integrals from its saturation to its floor."""
        levels = self.stack.levels[k]
        curve = self.stack.curves[k]
        brightest = min(levels.saturation, 2 * float(np.nanmax(levels.sample.raw)))
        signal = max(brightest - float(np.mean(levels.exposure.dark)), 2 * levels.floor)
        at = np.linspace(np.log(levels.air / signal) - 1, np.log(levels.air / levels.floor) + 0.5, _TABLE)
        self.tables[slot] = curve(at)
        self.biases[slot] = self.stack.bias(k, at)
        least_gain = max(float(np.quantile(levels.gain, 0.01)), 0.1)
        at_saturation = curve(np.log(least_gain * levels.air / signal))
        self.scales[slot] = at[0], 1 / (at[1] - at[0]), at_saturation, self.biases[slot].max()

    def read(self, view: int) -> Frame:
        frame = self._join(view, np.empty((0, 0, 0), np.float32))
        rows = self.stack.rows
        if rows is None:
            return frame
        nearest = np.searchsorted((rows[:-1] + rows[1:]) / 2, np.arange(self.shape[1]))
        return Frame(frame.values[nearest], frame.weights[nearest])

    def shares(self, view: int) -> np.ndarray:
        """Return `[exposure, row, column]`: what each exposure gave to each pixel. Invalid pixels have none."""
        used = np.zeros_like(self.air)
        self._join(view, used)
        if self.stack.method != "curve":  # The other methods take the brightest valid exposure alone.
            used = (used > 0) & (np.cumsum(used[::-1] > 0, axis=0)[::-1] == 1)
        return used / np.maximum(used.sum(axis=0), 1e-30)

    def _join(self, view: int, used: np.ndarray) -> Frame:
        """Fuse one view. Unless `used` is empty, it receives each exposure's weight."""
        raws, drifts = self._readout(view)
        scales = self.scales.copy()
        scales[:, 0] += drifts[self._read]
        values = np.empty_like(self.air[0])
        weights = np.empty_like(self.air[0])
        blend = self.stack.method == "curve"
        counts = stacked([raws[k][self._rows] for k in self._read])
        maps = self.tables, self.biases, scales
        fuse_counts(counts, self.dark, self.air, self.levels, *maps, blend, values, weights, used)
        if counts.dtype.kind == "f":
            # Where the exposure that would have measured is blind, the others' bounds are far off.
            for raw in counts:
                lost = np.isnan(raw) & (weights <= 0)
                if lost.any():
                    values[lost] = np.nan
                    weights[lost] = 0
        if np.isnan(values.min()):
            bridge(values)
        return Frame(values, weights)

    def _readout(self, view: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Return each exposure's raw image and drift. Stacks that share their views read each only once."""
        last = vars(self.stack.shared) if self.stack.shared else {}
        if last.get("view") != view:
            raws = [levels.exposure.images[view] for levels in self.stack.levels]
            last |= {"view": view, "readout": (raws, self._drifts(raws))}
        return last["readout"]

    def _drifts(self, raws: Sequence[np.ndarray]) -> np.ndarray:
        """Return what the drift of the flux adds to each exposure's line integrals in one view."""
        offsets = np.array([levels.offset(raw) for levels, raw in zip(self.stack.levels, raws, strict=True)])
        follows = self.stack.follows
        if any(follows):
            pixels = np.arange(0, raws[0].size, 1 + 2 * (raws[0].size // (2 * _FLUX_PIXELS)))
            frames = [levels.at(raw, pixels) for levels, raw in zip(self.stack.levels, raws, strict=True)]
            for k in np.flatnonzero(follows).tolist():
                steady = frames[k]._replace(values=frames[k].values - offsets[k])
                offsets[k + 1] = self.stack.links[k].offset(steady, frames[k + 1])[0]
        return offsets
