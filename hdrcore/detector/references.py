"""Flats and darks from several times of a scan, blended from view to view."""

import numpy as np

from hdrcore.detector.exposure import OpenExposure
from hdrcore.detector.flat_field import Levels

_LEAST_BEAM = 0.02  # of the mean open beam; a pixel that gets less is blind, and has no gain to follow


class Blended:
    """An exposure's images as they would be if the flat and the dark had stayed at their means."""

    def __init__(self, levels: Levels) -> None:
        self._exposure: OpenExposure = levels.exposure
        self.shape = levels.exposure.shape
        self.whole = levels.sample.whole
        self._saturation = levels.saturation
        # A flat that is itself saturated says nothing of the beam.
        self._flats = levels.exposure.flats if levels.air_from == "flat" else None
        self._least = _LEAST_BEAM * levels.air

    def __getitem__(self, view: int) -> np.ndarray:
        exposure = self._exposure
        time = view / max(self.shape[0] - 1, 1)
        raw = exposure.images[view]
        dark = exposure.darks.at(time) if exposure.darks else exposure.dark
        signal = raw.astype(np.float32) - dark
        if self._flats and exposure.flat is not None:
            mean_beam = exposure.flat - exposure.dark
            beam = self._flats.at(time) - dark
            lit = np.minimum(mean_beam, beam) > self._least
            signal *= np.where(lit, mean_beam / np.maximum(beam, self._least), 1)
        # Which pixels are saturated is a matter of their raw counts.
        under = np.minimum(signal + exposure.dark, np.float32(min(self._saturation, 1e30) * (1 - 1e-6)))
        return np.where(raw >= self._saturation, raw, under).astype(np.float32, copy=False)


def change_of(exposure: OpenExposure) -> dict[str, float]:
    """Return by how much the flat changed, as an RMS share of the open beam; and the dark, in RMS counts."""
    darker = exposure.darks.at(1) - exposure.darks.at(0) if exposure.darks else 0.0
    changes = {"dark": darker} if exposure.darks else {}
    if flats := exposure.flats:
        beam = max(np.nanmedian(flats.mean() - exposure.dark), 1e-20)
        changes["flat"] = (flats.at(1) - flats.at(0) - darker) / beam
    return {name: float(np.sqrt(np.nanmean(np.square(change)))) for name, change in changes.items()}
