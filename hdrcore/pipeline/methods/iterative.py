"""Running the methods that iterate on voxels: in memory if the work is small, and else from disk."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.errors import InputError
from hdrcore.frames import Frame, Rays, Tally, mapped, tallied
from hdrcore.geometry import Grid
from hdrcore.geometry.grid import part_of
from hdrcore.io.volumes import Planes
from hdrcore.iterative import bayes
from hdrcore.iterative.art import Art
from hdrcore.iterative.iteration import Iteration, Stopping, memory_needed
from hdrcore.iterative.least_squares import Cgls, Sart
from hdrcore.iterative.outside import window
from hdrcore.iterative.problem import Solver
from hdrcore.iterative.scene import Scene, cut_out
from hdrcore.iterative.splitting import Splitting
from hdrcore.iterative.workspace import Demand, Pieces, State, Workspace
from hdrcore.memory import PROGRAM_BYTES, give_back, require
from hdrcore.meshes.mesh import Mesh
from hdrcore.pipeline.fitting.description import Turntable
from hdrcore.pipeline.methods.resources import Resources
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.settings import Settings
from hdrcore.projection.mesh import voxelise
from hdrcore.report.curves import convergence_figure
from hdrcore.streaming.iterates import DiskWorkspace, Strips
from hdrcore.threads import Workers

_SUPPORT_MARGIN = 0.02  # How far material may stand out from the CAD model, as a share of the grid.
_LONG_RUN = 5e10  # Voxels times views from which a run is worth resuming: some minutes on two cores.


class Solved(NamedTuple):
    """A `volume`, the `tally` of its views, and a `rough` copy of it with all that lies outside, on its own grid."""

    volume: Planes
    tally: Tally
    rough: tuple[np.ndarray, Grid]


def by_iteration(
    rays: Rays,
    grid: Grid,
    table: Turntable,
    level: float | None,
    settings: Settings,
    resources: Resources,
    record: Record,
) -> Solved:
    """Return the volume by ART, SART, CGLS or the Bayesian method, and note how it converged."""
    options = {"relaxation": settings.relaxation, "strength": settings.strength}
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    stopping = _stopping(settings)
    scene = Scene(rays, grid, resources.workers)
    if settings.method == "art":
        solved, history = _by_art(scene, stopping, given, resources)
    else:
        solver: Solver
        # Only bayes weighs rays by their noise. The others would only crawl through thick sections.
        if settings.method == "bayes":
            prior = _prior(table, level, grid, settings.prior)
            solver = Splitting(scene.problem, scene.level, scene.start, **given, **prior)
        else:
            solver = {"sart": Sart, "cgls": Cgls}[settings.method](scene.problem, scene.plain_start, **given)
        solved, history = _by_steps(solver, scene, stopping, resources, record)
    record.settings |= given
    _note_iterations(history, stopping, settings.method, record)
    if settings.prior:
        record.settings["prior"] = settings.prior
    if scene.field != grid:
        record.settings["outside"] = {"field": list(scene.field.shape), "solved": list(scene.working.shape)}
    return solved


def _stopping(settings: Settings) -> Stopping:
    """Return when to stop: as the settings say, or else by the method's own rule."""
    if settings.method == "bayes":
        return Stopping(settings.iterations, settings.stop or "change", bayes.CAP)
    return Stopping(settings.iterations, settings.stop or "residual")


def _note_iterations(history: list[Iteration], stopping: Stopping, method: str, record: Record) -> None:
    """Put in the report how many iterations were run, what ended them, and how they converged."""
    rule = stopping.rule if stopping.iterations is None else None
    if rule and len(history) == stopping.cap:
        record.warn(f"{method} reached its cap of {stopping.cap} iterations before the {rule} rule held")
    record.settings |= {"iterations": len(history), "stop": rule}
    curves = {
        "residual": [iteration.residual for iteration in history],
        "deviation (1/mm)": [iteration.deviation for iteration in history],
    }
    note_convergence(curves, method, record)


def note_convergence(curves: dict[str, list[float]], method: str, record: Record) -> None:
    """Put a method's progress in the report, with its plot."""
    record.fits["convergence"] = curves
    record.files["convergence.png"] = partial(convergence_figure, curves=curves, title=method)


def _by_steps(
    solver: Solver, scene: Scene, stopping: Stopping, resources: Resources, record: Record
) -> tuple[Solved, list[Iteration]]:
    """Run a solver on a workspace. If that is on disk, the volume stays there too."""
    work = _workspace(solver.demand(scene.problem.pair), scene, resources, record)
    resumed = len(work.state.get("history", ()))
    history = solver.solve(work, stopping)
    x = work.state["x"]
    scan_order = np.argsort(solver.order)
    tally = Tally(*(work.state[name][work.state[name].span][scan_order] for name in Tally._fields))
    work.state = {"x": x}
    rough = scene.rough_copy(x)
    if not isinstance(work, DiskWorkspace):
        return Solved(scene.slices(x, resources.workers), tally, rough), history
    where = window(scene.grid, scene.working)
    work.over_planes(partial(_as_strips, where, scene.grid.voxel))
    volume = Strips(work.state["slices"], scene.grid.shape, where[1])
    record.settings["blocks"] = {**work.most, "resumed": resumed}
    return Solved(volume, tally, rough), history


def _workspace(demand: Demand, scene: Scene, resources: Resources, record: Record) -> Workspace:
    """Return a workspace on disk for a run that is shared, long, too large or interrupted, and else one in memory."""
    give_back()
    resources, view_bytes = resources.for_views(scene.rays.geometry.detector)
    needed = demand.whole + resources.workers.threads * view_bytes
    long = math.prod(demand.planes) * demand.views[0] > _LONG_RUN
    interrupted = resources.work and (resources.work / "state.json").exists()
    if resources.work and (resources.cluster or long or needed > resources.room or interrupted):
        slots, memory = resources.tasks()
        memory = max(memory - (resources.cluster or resources.workers).threads * view_bytes, memory // 2)
        return DiskWorkspace(demand, resources.workers, resources.checkpoint(record), memory, resources.cluster, slots)
    way_out = "the program takes the rest of the budget, so give an output folder, from which it can work"
    require(needed, "the method in memory", way_out, resources.room)
    return Workspace(demand, resources.workers)


def _as_strips(where: tuple[slice, ...], voxel: float, state: State, run: range, workers: Workers) -> State:
    """Return a run of planes as `Strips` reads them."""
    slices = cut_out((where[0], slice(run.start, run.stop), where[2]), voxel, state["x"], workers)
    return {"slices": slices.reshape(len(run), -1)}


def _by_art(
    scene: Scene, stopping: Stopping, given: dict[str, Any], resources: Resources
) -> tuple[Solved, list[Iteration]]:
    stream, tally = tallied(scene.rays.stream)
    geometry = scene.rays.geometry
    history = list[Iteration]()
    require(
        PROGRAM_BYTES + memory_needed(geometry, scene.working, 4), "art", "use sart, which streams", resources.memory
    )
    if scene.outside:
        stream = scene.outside.taken_from(Rays(stream, geometry))
    stream = mapped(stream, lambda _, frame: Frame(frame.values, (frame.weights > 0).astype(np.float32)))
    start = scene.start(scene.working).transpose(2, 0, 1) if scene.plain_start else None
    solver = Art(Rays(stream, geometry), scene.working, resources.workers, start)
    volume = solver.solve(stopping, history.append, **given)
    rough = scene.rough_copy(Pieces.of(volume.transpose(1, 2, 0) * np.float32(scene.grid.voxel)))
    return Solved(np.ascontiguousarray(volume[window(scene.grid, scene.working)]), tally, rough), history


def _prior(table: Turntable, level: float | None, grid: Grid, prior: str | None) -> dict[str, Any]:
    """Return what the CAD model gives to `Splitting`: its `support`, its `mean`, or nothing."""
    if prior in (None, "none"):
        return {}
    if table.placement is None:
        raise InputError(f"prior = {prior} needs `cad` under [part]")
    if prior == "support":
        margin = max(2, round(_SUPPORT_MARGIN * max(grid.shape) / 2))
        return {"support": partial(_near, table.placement.nominal, margin)}
    if not level:
        raise InputError("prior = mean needs a calibration, or `attenuation` under [part]")
    return {"mean": partial(_filled, table.placement.nominal, level)}


def _filled(mesh: Mesh, level: float, grid: Grid) -> np.ndarray:
    """Return a mesh as a `[y, x, z]` volume of material whose attenuation is `level`."""
    return voxelise(mesh, grid, Workers()).transpose(1, 2, 0) * np.float32(level)


def _near(mesh: Mesh, margin: int, grid: Grid) -> np.ndarray:
    """Return the `[y, x, z]` mask of what lies in a mesh, or within `margin` voxels of it."""
    solid = voxelise(mesh, part_of(grid, y=range(-margin, grid.shape[1] + margin)), Workers()) > 0
    return ndimage.maximum_filter(solid, 2 * margin + 1)[:, margin:-margin].transpose(1, 2, 0)
