"""What each correction changed, in a sentence, from a report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_DETECTOR_PHRASES = {
    "bad_pixels": "{:.0f} bad pixels were filled",
    "unlit_pixels": "{:.0f} unlit pixels were left out",
    "zingers": "zingers were mended in a share of {:.2g} of the pixels",
    "dropouts": "dropouts were mended in a share of {:.2g} of the pixels",
    "air_offset": "an offset of {:.3g} was taken off the air",
    "flux_drift": "the flux varied by {:.2%} RMS, which was evened out",
}


def changes(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield a heading and a sentence for each correction that did something."""
    fits = report.get("fits", {})
    yield from _detector(fits)
    yield from _fusion_and_rings(fits)
    yield from _alignment(fits)
    yield from _hardening_and_scatter(fits)


def _detector(fits: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for exposure in fits.get("exposures", ()):
        phrases = [phrase.format(exposure[key]) for key, phrase in _DETECTOR_PHRASES.items() if exposure.get(key)]
        if phrases:
            yield "Detector", f"{exposure['name']}: {'; '.join(phrases)}."


def _fusion_and_rings(fits: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name, fit in fits.items():
        if name.startswith("fusion") and fit:
            slopes = ", ".join(f"{link['slope']:.3f}" for link in fit["links"] if "slope" in link)
            text = f"{len(fit['links']) + 1} exposures were joined on the scale of {fit['scale']}"
            if slopes:
                text += f", with slopes of {slopes}"
            yield "Fusion", f"{text}."
        elif name.startswith("rings") and fit:
            yield "Rings", f"A pattern of {fit['rms']:.2g} RMS was taken off the line integrals of all views."


def _alignment(fits: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for number, seam in enumerate(fits.get("seams", ()), 1):
        change = f"from {seam['misfit_before']:.2g} to {seam['misfit_after']:.2g}"
        yield "Seams", f"The misfit of seam {number} went {change}."
    axis_figures = []
    for key, value in fits.get("axis", {}).items():
        if isinstance(value, float):
            unit = "pixels" if "offset" in key else "degrees"
            axis_figures.append(f"{key} = {value:.3g} {unit}")
    if axis_figures:
        yield "Axis", f"Found from the views: {', '.join(axis_figures)}."
    if sense := fits.get("sense"):
        yield "Sense", f"The views opposed the stated sense of rotation: {sense}."
    if drift := fits.get("drift"):
        yield "Drift", f"Views were shifted back by up to {max(drift['largest']):.2g} pixels."


def _hardening_and_scatter(fits: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if hardening := fits.get("hardening"):
        text = f"The curve is from: {hardening['source']}. Solid material reads {hardening['attenuation']:.4g} /mm."
        if uneven := hardening.get("unevenness"):
            text += f" Its unevenness went from {uneven['before']:.1%} to {uneven['after']:.1%}."
        yield "Beam hardening", text
    if scatter := fits.get("scatter"):
        yield "Scatter", f"On average {np.mean(scatter['mean']):.2%} of the open beam was taken off."
