"""Plots of curves."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hdrcore.hardening.response import Points, Response
from hdrcore.physics.scatter import ScatterField
from hdrcore.report.canvas import figure


def convergence_figure(path: Path, curves: Mapping[str, Sequence[float]], title: str) -> None:
    """Draw each curve against the iteration."""
    with figure(path, 5.5 * len(curves), 4) as drawn:
        drawn.suptitle(f"Convergence of {title}")
        for axes, (name, values) in zip(drawn.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
            axes.plot(range(1, len(values) + 1), values, ".-")
            wide = len(values) > 0 and 0 < 10 * min(values) < max(values)
            axes.set(xlabel="iteration", ylabel=name, yscale="log" if wide else "linear")
            axes.xaxis.get_major_locator().set_params(integer=True)


def drift_figure(path: Path, shifts: np.ndarray) -> None:
    """Draw each view's shift."""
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
            colour, at = f"C{k % 10}", np.linspace(0, response.usable, 200)
            if points:
                x, y = points[k]
                axes.plot(x, y, ",", color=colour, alpha=0.3)
                within = x <= response.usable
                residuals[0].plot(x[within], (y - response.curve(x))[within], ",", color=colour, alpha=0.5)
                residuals[0].set(xlabel="thickness (mm)", ylabel="measured less fitted")
            label = f"{response.kv:g} kV, " if response.kv else ""
            label += f"usable to {response.usable:.3g} mm"
            label += "" if response.r_squared is None else f", R\u00b2 = {response.r_squared:.4f}"
            axes.plot(at, response.curve(at), color="k", linewidth=0.7)
            axes.axvline(response.usable, color=colour, linestyle=":", label=label)
        axes.set(xlabel="thickness (mm)", ylabel="measured line integral", title="Beam hardening")
        axes.legend(loc="lower right")


def scatter_figure(path: Path, field: ScatterField, voltages: Sequence[float | None]) -> None:
    """Draw the scatter that was taken from the first view, and from the middle row of all views."""
    percent, order = 100 * field.values, np.argsort(field.angles % 360)
    with figure(path, 12, 4.5) as drawn:
        across, turning = drawn.subplots(1, 2)
        for k, (own, kv) in enumerate(zip(percent[:, :, percent.shape[2] // 2], voltages, strict=True)):
            across.plot(np.linspace(0, 1, own.shape[1]), own[0], label=f"{kv:g} kV" if kv else f"exposure {k + 1}")
        across.set(xlabel="share of the detector's width", ylabel="% of the open beam", ylim=(0, None))
        across.set_title("Scatter that was taken away: the first view's middle row")
        across.legend()
        shown = turning.imshow(own[order], aspect="auto", extent=(0, 1, *(field.angles % 360)[order[[-1, 0]]]))
        turning.set(
            xlabel="share of the detector's width",
            ylabel="degrees",
            title="That row in all views, of the last exposure",
        )
        drawn.colorbar(shown, ax=turning, label="% of the open beam")
