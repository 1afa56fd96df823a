"""A stack of exposures, fused as its views stream by."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hdrcore.fusion.curve import Curve
from hdrcore.fusion.links import Link
from hdrcore.jit.correct import bridge
from hdrcore.jit.fuse import fuse_counts
from hdrcore.preprocess.correction import Counts, stacked
from hdrcore.stream import Frame, Stream

_TABLE = 1024
_FLUX_PIXELS = 5000


class Fused(Stream):
    """Exposures, from the dimmest to the brightest, each mapped by a curve onto one scale and then joined.

    Attributes
    ----------
    follows
        For each link, whether the brighter exposure's flux is matched to the dimmer one's in every view.
    shifts
        For each exposure, the largest shift in rows and columns that was undone, if any.
    """

    def __init__(self, streams: Sequence[Counts], curves: Sequence[Curve], links: Sequence[Link], method: str) -> None:
        self.streams, self.curves, self.links, self.method = streams, curves, links, method
        self.shape = streams[0].shape
        self.follows = [np.ndim(stream.sample_drift) > 0 for stream in streams[1:]]
        self.shifts: list[list[float] | None] = []
        self.dark, self.air = (np.array(images) for images in zip(*(s.images for s in streams), strict=True))
        self.levels = np.array([stream.levels for stream in streams])
        self.tables, self.scales = np.empty((len(streams), _TABLE), np.float32), np.empty((len(streams), 3), np.float32)
        for k, (stream, curve) in enumerate(zip(streams, curves, strict=True)):
            brightest = min(stream.saturation, 2 * float(np.nanmax(stream.sample.raw)))
            signal = max(brightest - float(np.mean(stream.exposure.dark)), 2 * stream.floor)
            at = np.linspace(np.log(stream.air / signal) - 1, np.log(stream.air / stream.floor) + 0.5, _TABLE)
            dimmest_pixel = max(float(np.quantile(stream.gain, 0.01)), 0.1)
            self.tables[k] = curve(at)
            self.scales[k] = at[0], 1 / (at[1] - at[0]), curve(np.log(dimmest_pixel * stream.air / signal))

    def read(self, view: int) -> Frame:
        return self._join(view, np.empty((0, 0, 0), np.float32))

    def shares(self, view: int) -> np.ndarray:
        """Return `[exposure, row, column]`: what each exposure gave to each pixel. Void pixels have none."""
        self._join(view, used := np.zeros_like(self.air))
        if self.method != "curve":
            used = (used > 0) & (np.cumsum(used[::-1] > 0, axis=0)[::-1] == 1)
        return used / np.maximum(used.sum(axis=0), 1e-30)

    def remapped(self, curves: Sequence[Curve]) -> "Fused":
        """Return the same exposures, joined on another scale."""
        other = Fused(self.streams, curves, self.links, self.method)
        other.shifts = self.shifts
        return other

    def describe(self) -> dict[str, Any]:
        """Return the fits, for the report."""
        return {
            "method": self.method,
            "scale": self.streams[top_exposure(self.streams)].exposure.name,
            "largest_shifts": self.shifts,
            "follows_flux": self.follows,
            "links": [link.figures for link in self.links],
        }

    def _join(self, view: int, used: np.ndarray) -> Frame:
        raws, scales = [stream.exposure.images[view] for stream in self.streams], self.scales.copy()
        scales[:, 0] += self._drifts(raws)
        frame = Frame(np.empty(self.shape[1:], np.float32), np.empty(self.shape[1:], np.float32))
        (values, weights), blend = frame, self.method == "curve"
        fuse_counts(stacked(raws), self.dark, self.air, self.levels, self.tables, scales, blend, values, weights, used)
        if np.isnan(values.min()):
            bridge(frame.values)
        return frame

    def _drifts(self, raws: Sequence[np.ndarray]) -> np.ndarray:
        """Return what the drift of the flux adds to each exposure's line integrals in one view."""
        offsets = np.array([stream.offset(raw) for stream, raw in zip(self.streams, raws, strict=True)])
        if any(self.follows):
            pixels = np.arange(0, raws[0].size, 1 + 2 * (raws[0].size // (2 * _FLUX_PIXELS)))
            frames = [stream.at(raw, pixels) for stream, raw in zip(self.streams, raws, strict=True)]
            for k in np.flatnonzero(self.follows).tolist():
                offsets[k + 1] = self.links[k].offset(
                    frames[k]._replace(values=frames[k].values - offsets[k]), frames[k + 1]
                )[0]
        return offsets


def top_exposure(streams: Sequence[Counts]) -> int:
    """Return which exposure sets the scale: the highest voltage, or else the brightest."""
    voltages = [stream.exposure.kv for stream in streams]
    return len(streams) - 1 if None in voltages else max(range(len(streams)), key=lambda k: (voltages[k], k))
