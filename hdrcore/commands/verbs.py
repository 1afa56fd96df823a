"""The commands. Their docstrings are their help; each imports its work only when it runs."""

import sys
from json import dumps
from pathlib import Path
from typing import Any

from hdrcore.commands.console import conclude, outline, show_parts, tabulate, warn, working
from hdrcore.errors import InputError, check_choice
from hdrcore.pipeline.settings import Settings, also_called, as_batch, as_command

__all__ = [
    "batch",
    "calibrate",
    "demo",
    "fuse",
    "info",
    "init",
    "inspect",
    "mesh",
    "plan",
    "reconstruct",
    "simulate",
    "stitch",
]


def _reconstruct(scan: Path, strict: bool = False, **arguments: Any) -> None:
    from hdrcore.pipeline.reconstruct import reconstruct

    with working(arguments.get("threads")) as workers:
        result = reconstruct(scan, **arguments, progress=workers.progress)
    conclude(result.report, arguments["out"])
    if strict and result.report["verdict"] != "good":
        sys.exit(3)


reconstruct = as_command(_reconstruct)


@as_batch
def batch(
    *scans: Path, out: Path, features: Path | None = None, inspect: bool = False, strict: bool = False, **arguments: Any
) -> None:
    """Reconstruct many scans alike, go on past a bad one, skip those that are done, and list the verdicts.

    Args:
        scans: Scans as for reconstruct, patterns, or a folder of scans.
        out: The folder for parts.csv, and for a folder of results for each scan.
        features: A TOML file of shapes to fit, and of limits, by which each part is inspected as by inspect.
        inspect: Inspect each part, though there are no features.
        strict: Exit with status 3 unless each verdict is good, and each limit met.
    """
    from hdrcore.pipeline.batch import TABLE, run_batch

    with working(arguments.get("threads")) as workers:
        settings = Settings("", out, **arguments, progress=workers.progress)
        rows = run_batch(scans, settings, inspect, features, lambda name: print(f"Scan {name}", file=sys.stderr))
    print(f"Wrote {out / TABLE}")
    show_parts(rows)
    if any(row["verdict"] == "error" for row in rows):
        sys.exit(1)
    if strict and not all(row["verdict"] == "good" and row.get("passed", True) for row in rows):
        sys.exit(3)


def fuse(
    scan: Path,
    *,
    out: Path,
    fusion: str = "curve",
    skip: tuple[str, ...] = (),
    threads: int | None = None,
    overwrite: bool = False,
) -> None:
    """Fuse a scan's exposures, and write the projections with a scan file that reconstruct accepts.

    Args:
        scan: A scan file, a vendor's header, or the folder of either.
        out: The folder for the results.
        fusion: How exposures are joined: curve, gray or log.
        skip: Corrections to leave out, as for reconstruct.
        threads: By default, all CPUs.
        overwrite: Replace earlier results.
    """
    from hdrcore.pipeline.tools.export import export

    with working(threads) as workers:
        report = export(Settings(scan, fusion=fusion, skip=skip, overwrite=overwrite), out, workers)
    conclude(report, out)


def stitch(
    scan: Path,
    *,
    out: Path,
    bin: int = 1,
    fusion: str = "curve",
    skip: tuple[str, ...] = (),
    threads: int | None = None,
    overwrite: bool = False,
) -> None:
    """Stitch a multiscan, and write the composite with a scan file that reconstruct accepts.

    Args:
        scan: A scan file, a vendor's header, or the folder of either.
        out: The folder for the results.
        bin: Average so many pixels each way.
        fusion: How the exposures of each position are joined: curve, gray or log.
        skip: Corrections to leave out, as for reconstruct.
        threads: By default, all CPUs.
        overwrite: Replace earlier results.
    """
    from hdrcore.pipeline.tools.export import export

    with working(threads) as workers:
        report = export(Settings(scan, bin=bin, fusion=fusion, skip=skip, overwrite=overwrite), out, workers, True)
    conclude(report, out)


def calibrate(
    scan: Path,
    *,
    out: Path,
    hardening: str = "monotone",
    threads: int | None = None,
    overwrite: bool = False,
    balls: tuple[float, ...] | None = None,
) -> None:
    """Calibrate beam hardening from a part's CAD model or material, or the geometry from a scan of balls.

    Args:
        scan: A scan file with a [part] table, or a scan of balls; or its folder.
        out: The folder for calibration.json or geometry.json, and its plot.
        hardening: The curve: monotone or polynomial.
        threads: By default, all CPUs.
        overwrite: Replace an earlier calibration.
        balls: Calibrate the geometry. The mm from each ball's centre to the next one down, such as 10.02,9.98,10.01;
            or one distance, between the two balls that lie furthest apart.
    """
    if balls is not None:
        from hdrcore.pipeline.tools.balls import calibrate_geometry

        if hardening != "monotone":
            raise InputError("--hardening has no meaning with --balls, which calibrates the geometry")
        with working(threads) as workers:
            report = calibrate_geometry(scan, out, balls, overwrite, workers)
        fit = report["fits"]["balls"]
        print(f"{len(fit['centres'])} balls, {fit['scatter']:.2g} pixel off their tracks; in mm, pixels and degrees:")
        print(tabulate(fit["values"], "{:z.4f}"))
        conclude(report, out)
        return
    from hdrcore.pipeline.tools.calibrate import calibrate

    with working(threads) as workers:
        report = calibrate(Settings(scan, hardening=hardening, overwrite=overwrite), out, workers)
    curves = report["fits"]["hardening"]["curves"]
    print(
        tabulate({f"curve {k + 1}": {key: v for key, v in c.items() if type(v) is float} for k, c in enumerate(curves)})
    )
    conclude(report, out)


def inspect(
    volume: Path,
    *,
    out: Path,
    threshold: float | None = None,
    cad: Path | None = None,
    cad_unit: str = "mm",
    threads: int | None = None,
    overwrite: bool = False,
    memory: str | None = None,
    features: Path | None = None,
    simplify: float | None = None,
    strict: bool = False,
) -> None:
    """Inspect a volume: its surface as STL, its pores and walls, its deviation from a CAD model, and a report.

    Args:
        volume: The folder that reconstruct wrote; or a TIFF, NRRD, .vgi or DICOM volume.
        out: The folder for the results.
        threshold: In 1/mm. By default, each edge lies half-way between the levels on its two sides.
        cad: An STL, OBJ or PLY file, roughly in place. By default, the one that the reconstruction used.
        cad_unit: Of that file: mm, um, cm, m or inch.
        threads: By default, all CPUs.
        overwrite: Replace earlier results.
        memory: The budget, such as 1GB. By default, 70% of what is allowed.
        features: A TOML file of shapes to fit, and of limits.
        simplify: Also write simplified.stl, within so many mm of the surface.
        strict: Exit with status 3 if a limit is not met, or the volume's verdict is bad.
    """
    from hdrcore.pipeline.tools.inspect import inspect

    with working(threads) as workers:
        found = inspect(
            volume,
            cad=cad,
            cad_unit=cad_unit,
            features=features,
            threshold=threshold,
            out=out,
            simplify=simplify,
            overwrite=overwrite,
            threads=threads,
            memory=memory,
            progress=workers.progress,
        )
    conclude(found.report, out, "mesh.json")
    print(found)
    if strict and (found.passed is False or found.report["volume_verdict"] == "bad"):
        sys.exit(3)


mesh = also_called("mesh", inspect)


def init(folder: Path, *, overwrite: bool = False) -> None:
    """Write a commented scan.toml from the images, flats, darks and headers in a folder.

    Args:
        folder: The scan's folder. Voltages are read from names such as 60kV, 70 kv or kv_80.
        overwrite: Replace an earlier scan.toml.
    """
    from hdrcore.pipeline.tools.init import init

    path, blanks, warnings = init(folder, overwrite)
    warn(warnings)
    print(f"Wrote {path}; {blanks} values are marked FILL IN" if blanks else f"Wrote {path}")


def info(scan: Path, *, json: bool = False) -> None:
    """Show a scan as hdrcore understands it, after checking its files.

    Args:
        scan: A scan file, a vendor's header, or the folder of either.
        json: Print JSON, with the scan file's own tables and keys.
    """
    from hdrcore.pipeline.opening.files import open_scan

    opened = open_scan(scan, need_images=False)
    warn(opened.warnings)
    tables = opened.describe()
    if not opened.file.mount and not opened.is_multiscan:
        grid = opened.geometry(opened.angles[0]).default_grid()
        tables["volume"] = {"shape": list(grid.shape), "voxel": grid.voxel}
    print(dumps(tables, indent=2) if json else outline(tables))


def simulate(
    case: str = "casting",
    *,
    out: Path,
    kv: tuple[float, ...] | None = None,
    views: int | None = None,
    size: int | None = None,
    seed: int = 0,
    material: str | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    cad_unit: str = "mm",
) -> None:
    """Simulate a scan, and write it as a scanner would, with its scan file.

    Args:
        case: casting, mounted, multiscan, blade, head, inserts; or an STL, OBJ or PLY file.
        out: The folder for the scan.
        kv: Tube voltages, such as 60,80,100.
        views: The number of views.
        size: The detector's columns.
        seed: Of the noise.
        material: Of a mesh; by default Al.
        threads: By default, all CPUs.
        overwrite: Replace an earlier scan.
        cad_unit: Of a mesh: mm, um, cm, m or inch.
    """
    from hdrcore import demos

    with working(threads) as workers:
        path = demos.simulate(case, out, demos.Options(kv, views, size, seed, material, cad_unit), overwrite, workers)
    print(f"Wrote {path}")


def demo(
    case: str = "casting",
    *,
    out: Path = Path("demo"),
    views: int | None = None,
    size: int | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> None:
    """Simulate a difficult scan, reconstruct it from its files, and draw the result beside the alternatives.

    Args:
        case: casting, mounted, multiscan, blade, head or inserts.
        out: The folder for the scan and the results.
        views: The number of views.
        size: The detector's columns.
        threads: By default, all CPUs.
        overwrite: Replace earlier results.
    """
    from hdrcore import demos

    with working(threads) as workers:
        report = demos.demo(case, out, demos.Options(views=views, size=size), overwrite, workers)
    conclude(report, out)


def plan(
    layout: str,
    *,
    width: float,
    source_to_detector: float,
    source_to_axis: float | None = None,
    radius: float | None = None,
    tables: int | None = None,
    diameter: float | None = None,
    overlap: float = 0.2,
    one_sided: bool = False,
    out: Path | None = None,
    overwrite: bool = False,
) -> None:
    """Lay out a scan of several tables, or of a part wider than the beam.

    Args:
        layout: mounted or multiscan.
        width: Of the detector, in mm.
        source_to_detector: In mm.
        source_to_axis: In mm. For mounted, by default the tables stand at the detector.
        radius: For mounted, of each table's circle, in mm. Gives the number of tables.
        tables: For mounted, their number. Gives the largest radius.
        diameter: For multiscan, of the circle that the part sweeps, in mm.
        overlap: For multiscan, the share of the detector's width that neighbours have in common.
        one_sided: For multiscan, cover only one half of the part, with about half the positions.
        out: A folder for a drawing, and a scan file to fill in.
        overwrite: Replace an earlier plan.
    """
    from hdrcore.pipeline.tools.plan import plan_mounts, plan_multiscan, write_plan

    check_choice("layout", layout, ("mounted", "multiscan"))
    if layout == "mounted":
        planned = plan_mounts(width, source_to_detector, source_to_axis, radius, tables)
        print(f"{planned['tables']} tables of radius {planned['radius']:.4g} mm; all lengths in mm")
    else:
        planned = plan_multiscan(width, source_to_detector, source_to_axis, diameter, overlap, one_sided)
        print(f"Positions: {len(planned['rows'])}. x is sideways and y along the beam, in mm; angles in degrees")
    print(tabulate({row.pop("name"): row for row in map(dict, planned["rows"])}, "{:z.3f}"))
    if out:
        write_plan(planned, out, overwrite)
        print(f"Wrote {out}: plan.png, scan.toml")
