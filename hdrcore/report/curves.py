"""Plots of convergence, drift, beam hardening and scatter."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.hardening.response import Points, Response
from hdrcore.physics.scatter import ScatterField
from hdrcore.report.canvas import figure, series_colour

_LOG_SCALE_RATIO = 10  # A curve that spans a larger ratio is drawn on a logarithmic scale.


def convergence_figure(path: Path, curves: Mapping[str, Sequence[float]], title: str) -> None:
    """Draw each curve against the iteration."""
    with figure(path, 5.5 * len(curves), 4) as drawn:
        drawn.suptitle(f"Convergence of {title}")
        for axes, (name, values) in zip(drawn.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
            axes.plot(range(1, len(values) + 1), values, ".-")
            wide = len(values) > 0 and 0 < _LOG_SCALE_RATIO * min(values) < max(values)
            axes.set(xlabel="iteration", ylabel=name, yscale="log" if wide else "linear")
            axes.xaxis.get_major_locator().set_params(integer=True)


def drift_figure(path: Path, shifts: np.ndarray) -> None:
    """Draw the `[view, (across, down)]` shifts, in pixels."""
    with figure(path, 9, 4) as drawn:
        axes = drawn.subplots()
        axes.plot(shifts, linewidth=0.8, label=["across", "down"])
        axes.set(xlabel="view", ylabel="pixels", title="Drift and jitter that were undone")
        axes.legend()


def calibration_figure(path: Path, responses: Sequence[Response], points: Sequence[Points]) -> None:
    """Draw each response over the rays that it was fitted to, and their residuals."""
    with figure(path, 12 if points else 7, 5) as drawn:
        axes, *residuals = drawn.subplots(1, 2 if points else 1, squeeze=False)[0]
        for k, response in enumerate(responses):
            colour = series_colour(k)
            if points:
                _show_rays(axes, residuals[0], response, points[k], colour)
            thickness = np.linspace(0, response.usable, 200)
            axes.plot(thickness, response.curve(thickness), color="k", linewidth=0.7)
            axes.axvline(response.usable, color=colour, linestyle=":", label=_response_label(response))
        axes.set(xlabel="thickness (mm)", ylabel="measured line integral", title="Beam hardening")
        axes.legend(loc="lower right")


def _show_rays(axes: Any, residual_axes: Any, response: Response, points: Points, colour: str) -> None:
    """Draw the measured rays, and the residuals of those within the usable thickness."""
    thickness, measured = points
    axes.plot(thickness, measured, ",", color=colour, alpha=0.3)
    usable = thickness <= response.usable
    residuals = measured - response.curve(thickness)
    residual_axes.plot(thickness[usable], residuals[usable], ",", color=colour, alpha=0.5)
    residual_axes.set(xlabel="thickness (mm)", ylabel="measured less fitted")


def _response_label(response: Response) -> str:
    label = f"usable to {response.usable:.3g} mm"
    if response.kv:
        label = f"{response.kv:g} kV, {label}"
    if response.r_squared is not None:
        label += f", R\u00b2 = {response.r_squared:.4f}"
    return label


def scatter_figure(path: Path, field: ScatterField, voltages: Sequence[float | None]) -> None:
    """Draw the scatter that was taken from the first view, and from the middle row of all views."""
    sinograms = 100 * field.values[:, :, field.values.shape[2] // 2]  # [exposure, view, column], in percent
    angles = field.angles % 360
    with figure(path, 12, 4.5) as drawn:
        first_view, all_views = drawn.subplots(1, 2)
        for number, (sinogram, kv) in enumerate(zip(sinograms, voltages, strict=True), 1):
            label = f"{kv:g} kV" if kv else f"exposure {number}"
            first_view.plot(np.linspace(0, 1, sinogram.shape[1]), sinogram[0], label=label)
        first_view.set(xlabel="share of the detector's width", ylabel="% of the open beam", ylim=(0, None))
        first_view.set_title("Scatter that was taken away: the first view's middle row")
        first_view.legend()

        extent = (0, 1, angles.max(), angles.min())
        shown = all_views.imshow(sinograms[-1, np.argsort(angles)], aspect="auto", extent=extent)
        all_views.set(xlabel="share of the detector's width", ylabel="degrees")
        all_views.set_title("That row in all views, of the last exposure")
        drawn.colorbar(shown, ax=all_views, label="% of the open beam")
