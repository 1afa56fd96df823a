"""Running the methods that iterate on voxels."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from hdrcore.errors import InputError
from hdrcore.frames import Rays
from hdrcore.geometry import Grid
from hdrcore.pipeline.fitting.description import Table
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.settings import Settings
from hdrcore.projection.mesh import voxelise
from hdrcore.reconstruction import bayes
from hdrcore.reconstruction.algebraic import art_steps, cgls_steps, sart_steps
from hdrcore.reconstruction.iteration import Iteration, Problem, Stopping
from hdrcore.report.curves import convergence_figure
from hdrcore.threads import Workers

_SUPPORT_MARGIN = 0.02  # How far material may stand out from the CAD model, as a share of the grid.


def by_iteration(
    rays: Rays, grid: Grid, table: Table, level: float | None, settings: Settings, workers: Workers, record: Record
) -> np.ndarray:
    """Return the volume by ART, SART, CGLS or the Bayesian method, and note how it converged."""
    problem = Problem(*rays, grid, workers)
    given: dict[str, Any] = {
        k: getattr(settings, k) for k in ("relaxation", "strength") if getattr(settings, k) is not None
    }
    steps: Iterator[float]
    if settings.method == "bayes":
        steps = bayes.bayes_steps(problem, **given, **_prior(table, level, grid, settings.prior, workers))
        stopping = Stopping(settings.iterations, settings.stop or "change", bayes.CAP)
    else:
        # These methods know nothing of noise. Weighted by it, they would only crawl through thick sections.
        problem.weights = (problem.weights > 0).astype(np.float32)
        method: Any = {"art": art_steps, "sart": sart_steps, "cgls": cgls_steps}[settings.method]
        steps, stopping = method(problem, **given), Stopping(settings.iterations, settings.stop or "residual")
    history: list[Iteration] = []
    volume = problem.solve(steps, stopping, history.append)
    if stopping.iterations is None and len(history) == stopping.cap:
        record.warn(
            f"{settings.method} reached its cap of {stopping.cap} iterations before the {stopping.rule} rule held"
        )
    rule = stopping.rule if stopping.iterations is None else None
    record.settings |= (
        given | {"iterations": len(history), "stop": rule} | ({"prior": settings.prior} if settings.prior else {})
    )
    curves = {"residual": [s.residual for s in history], "deviation (1/mm)": [s.deviation for s in history]}
    note_convergence(curves, settings.method, record)
    return volume


def note_convergence(curves: dict[str, list[float]], method: str, record: Record) -> None:
    """Put a method's progress in the report, with its plot."""
    record.fits["convergence"] = curves
    record.files["convergence.png"] = partial(convergence_figure, curves=curves, title=method)


def _prior(table: Table, level: float | None, grid: Grid, prior: str | None, workers: Workers) -> dict[str, Any]:
    if prior in (None, "none"):
        return {}
    if table.placement is None:
        raise InputError(f"prior = {prior} needs `cad` under [part]")
    share = voxelise(table.placement.nominal, grid, workers)
    if prior == "mean":
        if not level:
            raise InputError("prior = mean needs a calibration, or `attenuation` under [part]")
        return {"mean": share * np.float32(level)}
    return {"support": ndimage.maximum_filter(share > 0, 2 * max(2, round(_SUPPORT_MARGIN * max(grid.shape) / 2)) + 1)}
