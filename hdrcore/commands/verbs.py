"""The commands. Their docstrings are their help; each imports its work only when it runs."""

from json import dumps
from pathlib import Path

from hdrcore.commands.console import conclude, outline, warn, working

__all__ = ["demo", "fuse", "info", "reconstruct", "simulate"]


def reconstruct(
    scan: Path,
    *,
    out: Path,
    method: str = "fdk",
    shape: tuple[int, ...] | None = None,
    voxel: float | None = None,
    filter: str = "ramp",
    fusion: str = "curve",
    threads: int | None = None,
    overwrite: bool = False,
) -> None:
    """Reconstruct a scan into volume.tif, with a preview, plots of the fits, and a report.

    Args:
        scan: A scan file, or its folder.
        out: The folder for the results.
        method: fdk.
        shape: NZ,NY,NX. By default, all that the detector sees.
        voxel: In mm. By default, pixel / magnification.
        filter: FDK's filter, from sharp to smooth: ramp, shepp-logan or hann.
        fusion: How exposures are joined: curve, gray or log.
        threads: By default, all CPUs.
        overwrite: Replace earlier results.
    """
    arguments = dict(locals())
    from hdrcore.pipeline.reconstruct import reconstruct

    with working(threads) as workers:
        result = reconstruct(**arguments, progress=workers.progress)
    conclude(result.report, out)


def fuse(scan: Path, *, out: Path, fusion: str = "curve", threads: int | None = None, overwrite: bool = False) -> None:
    """Fuse a scan's exposures, and write the projections with a scan file that reconstruct accepts.

    Args:
        scan: A scan file, or its folder.
        out: The folder for the results.
        fusion: How exposures are joined: curve, gray or log.
        threads: By default, all CPUs.
        overwrite: Replace earlier results.
    """
    from hdrcore.pipeline.export import export_fused

    with working(threads) as workers:
        report = export_fused(scan, out, fusion, overwrite, workers)
    conclude(report, out)


def info(scan: Path, *, json: bool = False) -> None:
    """Show a scan as hdrcore understands it, after checking its files.

    Args:
        scan: A scan file, or its folder.
        json: Print JSON, with the scan file's own tables and keys.
    """
    from hdrcore.pipeline.scan import open_scan

    opened = open_scan(scan)
    warn(opened.warnings)
    tables = opened.describe()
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
    threads: int | None = None,
    overwrite: bool = False,
) -> None:
    """Simulate a scan, and write it as a scanner would, with its scan file.

    Args:
        case: casting.
        out: The folder for the scan.
        kv: Tube voltages, such as 60,80,100.
        views: The number of views.
        size: The detector's columns.
        seed: Of the noise.
        threads: By default, all CPUs.
        overwrite: Replace an earlier scan.
    """
    from hdrcore import demos

    with working(threads) as workers:
        path = demos.simulate(case, out, demos.Options(kv, views, size, seed), overwrite, workers)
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
        case: casting.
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
