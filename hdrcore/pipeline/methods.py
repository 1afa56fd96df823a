"""Running the chosen method on prepared rays."""

from functools import partial

import numpy as np

from hdrcore import report
from hdrcore.geometry import Grid
from hdrcore.geometry.coverage import Coverage
from hdrcore.jit.simd import available_paths
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.settings import Settings
from hdrcore.reconstruction.algebraic import art_steps, cgls_steps, sart_steps
from hdrcore.reconstruction.fdk import fdk_stream
from hdrcore.reconstruction.iteration import Iteration, Problem, Stopping
from hdrcore.stream import Rays
from hdrcore.threads import Workers


def solve(rays: Rays, grid: Grid, settings: Settings, workers: Workers, record: Record) -> np.ndarray:
    """Return the volume, and note in the record how it came about."""
    record.settings |= {"method": settings.method, "shape": list(grid.shape), "voxel": grid.voxel}
    record.settings |= {"centre": list(grid.centre), "threads": workers.threads, "vector_path": available_paths()[0]}
    if settings.method != "fdk":
        return _iterate(rays, grid, settings, workers, record)
    if (arc := Coverage.of(rays.geometry.angles).degrees) < 179:
        record.warn(f"the views cover only {arc:.0f} degrees, too few for FDK; try an iterative method")
    record.settings["filter"] = settings.filter or "ramp"
    return fdk_stream(*rays, grid, record.settings["filter"], workers)


def _iterate(rays: Rays, grid: Grid, settings: Settings, workers: Workers, record: Record) -> np.ndarray:
    problem = Problem(*rays, grid, workers)
    # These methods know nothing of noise. Weighted by it, they would only crawl through thick sections.
    problem.weights = (problem.weights > 0).astype(np.float32)
    given = {} if settings.relaxation is None else {"relaxation": settings.relaxation}
    steps = {"art": art_steps, "sart": sart_steps, "cgls": cgls_steps}[settings.method](problem, **given)  # type: ignore[operator]
    stopping = Stopping(settings.iterations, settings.stop or "residual")
    history: list[Iteration] = []
    volume = problem.solve(steps, stopping, history.append)
    if stopping.iterations is None and len(history) == stopping.cap:
        record.warn(
            f"{settings.method} reached its cap of {stopping.cap} iterations before the {stopping.rule} rule held"
        )
    record.settings |= given | {
        "iterations": len(history),
        "stop": stopping.rule if stopping.iterations is None else None,
    }
    curves = {"residual": [s.residual for s in history], "deviation (1/mm)": [s.deviation for s in history]}
    record.fits["convergence"] = curves
    record.files["convergence.png"] = partial(report.convergence_figure, curves=curves, title=settings.method)
    return volume
