"""Few views and a weak tube: a steel cylinder head, with seven holes that its CAD model lacks."""

from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.demos.case import Case, Options, add_scores, dice, write_scan_file
from hdrcore.geometry import Geometry, Grid, cone_beam
from hdrcore.io.meshes import write_mesh
from hdrcore.meshes.mesh import joined
from hdrcore.pipeline.reconstruct import reconstruct
from hdrcore.report.slices import gallery
from hdrcore.simulate import Box, Cylinder, Ellipsoid, Phantom, Scanner, Tube
from hdrcore.simulate.meshes import solid_mesh
from hdrcore.simulate.solids import Solid
from hdrcore.threads import Workers

_PHOTONS = 2e6  # a pixel, in air
_LIMIT = 80.0  # mm of steel that the weak tube penetrates
_PLACE = (1.3, -0.9, 0.6)  # mm from where the CAD model has it
_MATCH_DISTANCE = 5.0  # mm from a hole's centre, within which a void is taken for that hole
_THROUGH_THE_PART = 1e-3  # A ray with a smaller line integral passes through air alone.
_BAYS = (-72.0, -24.0, 24.0, 72.0)  # x of the four cylinders

# Each hole's centre, diameter, and the turn that takes z to its axis. All pierce walls of 8 mm between cavities.
HOLES = [
    ((-48.0, 28.0, 30.0), 8.0, (0, 90, 0)),
    ((0.0, -30.0, 30.0), 7.0, (0, 90, 0)),
    ((48.0, 24.0, 30.0), 6.0, (0, 90, 0)),
    ((-70.0, 0.0, 30.0), 5.0, (90, 0, 0)),
    ((22.0, 0.0, 30.0), 4.0, (90, 0, 0)),
    ((-48.0, -26.0, 30.0), 3.0, (0, 90, 0)),
    ((0.0, 27.0, 30.0), 2.0, (0, 90, 0)),
]


def nominal() -> list[Solid]:
    """A block of 204 x 124 x 110 mm: eight ribbed galleries above, water passages, and four chambers below."""
    galleries = [Box((x, y, 28), (40, 50, 40), None) for x in _BAYS for y in (-29, 29)]
    passages = [Cylinder((0, y, -6), (26, 16, 186), None, (90, 0, 90)) for y in (-40, 0, 40)]
    chambers = [Ellipsoid((x, 0, -34), (42, 62, 30), None) for x in _BAYS]
    return [Box((0, 0, 0), (204, 124, 110), "steel"), *galleries, *passages, *chambers]


def phantom(flawed: bool = True) -> Phantom:
    """The head as it stands on the table."""
    holes = [Cylinder(centre, (size, size, 10), None, turn) for centre, size, turn in HOLES] if flawed else []
    return Phantom([*nominal(), *holes]).shifted(_PLACE)


def match_holes(voids: list[dict[str, Any]]) -> tuple[list[float], int]:
    """Return the diameter found for each hole, or 0, and the number of voids that are no hole."""
    places = np.array([[void[axis] for axis in "xyz"] for void in voids]).reshape(-1, 3) - _PLACE
    diameters = []
    matched = 0
    for centre, _, _ in HOLES:
        near = np.flatnonzero(np.linalg.norm(places - centre, axis=1) < _MATCH_DISTANCE)
        if len(near):
            diameters.append(voids[near[0]]["diameter"])
            matched += 1
        else:
            diameters.append(0.0)
    return diameters, len(voids) - matched


def _hole_scores(voids: list[dict[str, Any]]) -> dict[str, float]:
    diameters, invented = match_holes(voids)
    errors = [abs(diameter - true) for diameter, (_, true, _) in zip(diameters, HOLES, strict=True)]
    return {
        "holes found": sum(diameter > 0 for diameter in diameters),
        "invented": invented,
        "worst diameter, mm": max(errors),
    }


class Demo(Case):
    """FDK, the Bayesian method and hull-voxel, on whole data and on data cut off at 80 mm of steel."""

    def __init__(self, options: Options) -> None:
        size = options.size or 256
        views = options.views or 60
        self.table: dict[str, Any] = {"source_to_axis": 700.0, "source_to_detector": 1000.0, "pixel": 366 / size}
        self.angles = {"start": 0, "step": 360 / views}
        self.seed = options.seed
        self.geometry: Geometry = cone_beam(
            **self.table, detector=(round(0.56 * size), size), angles=np.arange(views) * 360 / views
        )
        self.tubes = [Tube((options.kv or (450,))[-1], {"Cu": 4.0})]
        self.shape = tuple(round(mm * size / 256) for mm in (120, 136, 216))
        self.truncated = 0.0

    def write(self, folder: Path, workers: Workers) -> None:
        scanner = Scanner(phantom(), self.geometry, self.tubes)
        ideal = np.array(workers.map(lambda view: scanner.ideal(view)[0], range(len(self.geometry)), "Simulating"))
        plate = Phantom([Box((0, 0, 0), (900, _LIMIT, 900), "steel")])
        limit = float(Scanner(plate, cone_beam(700, 1000, 1, (1, 1), [0]), self.tubes).ideal(0).item())
        # The paper's two cases: a tube that is strong enough everywhere, and one that stops at the limit.
        variance = np.exp(np.minimum(ideal, limit)) / _PHOTONS
        random = np.random.default_rng(self.seed)
        values = (ideal + np.sqrt(variance) * random.standard_normal(ideal.shape)).astype(np.float32)
        self.truncated = float(np.mean(ideal[ideal > _THROUGH_THE_PART] >= limit))
        write_mesh(folder / "head.stl", joined(*map(solid_mesh, nominal())))
        np.save(folder / "weights.npy", (1 / variance).astype(np.float32))
        for name, most in (("scan", limit), ("whole", None)):
            np.save(folder / f"{name}.npy", np.minimum(values, most or np.inf))
            exposure = {
                "images": f"{name}.npy",
                "values": "line-integrals",
                "weights": "weights.npy",
                "max_line_integral": most,
            }
            geometry = self.table | {"angles": self.angles, "axis_offset": 0, "axis_tilt": 0}
            write_scan_file(folder, f"{name}.toml", geometry=geometry, exposure=[exposure], part={"cad": "head.stl"})

    def show(self, scan: Path, out: Path, workers: Workers) -> dict[str, Any]:
        shared: dict[str, Any] = {"shape": self.shape, "threads": workers.threads, "progress": workers.progress}
        result = reconstruct(scan, out, method="hull-voxel", **shared)
        grid = result.grid
        solid = phantom().sample(grid, kev=200) > 0
        hole_slice = int(np.abs(grid.coordinates()[0] - HOLES[0][0][2] - _PLACE[2]).argmin())
        section = Grid((1, *grid.shape[1:]), grid.voxel)
        cad_overlap = dice(phantom(flawed=False).sample(grid, kev=200) > 0, solid)
        scores = {"the CAD model alone": {"Dice": cad_overlap, "holes found": 0.0}}
        panels = {}
        for data, path in (("whole", scan.with_name("whole.toml")), ("truncated", scan)):
            for method, iterations in (("fdk", None), ("bayes", 30), ("hull-voxel", None)):
                if path == scan and method == "hull-voxel":
                    run = result
                else:
                    run = reconstruct(path, method=method, iterations=iterations, **shared)
                share = run.volume / run.report["fits"]["hardening"]["attenuation"]
                name = f"{method}, {data} data"
                panels[name] = (share[hole_slice], section)
                scores[name] = {"Dice": dice(share > 0.5, solid)}
                if method == "hull-voxel":
                    scores[name] |= _hole_scores(run.report["fits"]["voids"])
        gallery(out / "comparison.png", panels, 3, "share of material", vmin=-0.1, vmax=1.3)
        scores["rays through the part"] = {"truncated, %": 100 * self.truncated}
        return add_scores(out, result.report, scores)
