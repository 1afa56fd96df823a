"""The whole way from a scan to a volume: open, fit, and run the method on each table."""

import shutil
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from hdrcore.checks.inputs import stamps_of
from hdrcore.errors import InputError, VerdictError
from hdrcore.io.output import PAGE, REPORT, WORK, staged
from hdrcore.io.volumes import NAMES
from hdrcore.memory import budget
from hdrcore.pipeline.fitted import fit, is_mounted, keep_small_scan, open_with_part
from hdrcore.pipeline.methods.maps import MAPS
from hdrcore.pipeline.methods.mounts import run_mounts
from hdrcore.pipeline.methods.resources import Resources
from hdrcore.pipeline.methods.table import IN_MEMORY, check_fits, run_table
from hdrcore.pipeline.opening.arguments import checked, chosen_grid
from hdrcore.pipeline.opening.part import Part
from hdrcore.pipeline.opening.scan import OpenScan, naming
from hdrcore.pipeline.result import Result
from hdrcore.pipeline.settings import Settings, taking
from hdrcore.streaming.checkpoint import fingerprint
from hdrcore.streaming.cluster import connected
from hdrcore.threads import Workers


@taking(Settings)
def reconstruct(settings: Settings) -> Result:
    """Do all that `hdrcore reconstruct` does, for a `Scan` or the path of one. Without `out`, nothing is written."""
    settings = checked(settings)
    resources = Resources(Workers.of(settings.threads, settings.progress), budget(settings.memory))
    if settings.on_cluster and settings.out is None:
        raise InputError("a cluster writes its results to shared storage, so it needs an output folder")
    scan, part = open_with_part(settings)
    resources = replace(resources, stamps=stamps_of(scan.inputs))
    _check_can_run(scan, part, settings, resources)
    held, resources = keep_small_scan(scan, settings, resources)

    out = None if settings.out is None else Path(settings.out)
    output = staged(out, _file_names(scan, settings), settings.overwrite, scan.inputs) if out else nullcontext()
    cluster_at = connected(settings.scheduler, settings.client, settings.threads)
    with output as folder, cluster_at as cluster, naming(scan.path):
        found, evidence, record = fit(scan, part, settings, resources, held)
        work = folder.parent / WORK if folder else None
        resources = replace(
            resources,
            folder=folder,
            work=work,
            digest=fingerprint(scan.inputs, [settings.choices(), scan.file.tables()], [record.geometry, record.fits]),
            arrays=tuple(scan.arrays),
            exposures=len(scan.exposures),
            bin=settings.bin,
            modelled=bool(part.materials or (part.calibration and part.calibration.beam)),
            cluster=cluster,
            worker_memory=None if settings.memory is None or settings.scheduler == "local" else resources.memory,
        )
        if is_mounted(scan, settings):
            result = run_mounts(found, settings, resources, record, held)
        else:
            result = run_table(found, found.tables[0], evidence, settings, resources, record)
    if work:
        shutil.rmtree(work, ignore_errors=True)
        result._stored_in(work.parent, NAMES[settings.format])
    if settings.strict and result.verdict != "good":
        raise VerdictError(result)
    return result


def _check_can_run(scan: OpenScan, part: Part, settings: Settings, resources: Resources) -> None:
    """Refuse what cannot be done, before anything is fitted."""
    if settings.maps:
        _check_maps(settings, scan, part)
    if settings.on_cluster:
        for array in scan.arrays:
            array.check_can_be_sent()
    if is_mounted(scan, settings):
        return
    if settings.on_cluster and settings.method in IN_MEMORY:
        raise InputError(
            f"a cluster shares out fdk, sart, cgls and bayes, or mounts; "
            f"{settings.method} on one part runs on one machine"
        )
    if not scan.is_multiscan:
        nominal = scan.geometry(scan.angles[0]).binned(settings.bin)
        check_fits(nominal, chosen_grid(settings, nominal.default_grid(settings.voxel)), settings, resources)


def _check_maps(settings: Settings, scan: OpenScan, part: Part) -> None:
    voltages = [exposure.kv for exposure in scan.exposures]
    if settings.out is None:
        raise InputError("maps are written beside the volume, so they need an output folder")
    if len(voltages) < 2 or (all(voltages) and len(set(voltages)) < 2):
        raise InputError(f"{scan.path}: maps need exposures at two or more voltages")
    has_spectra = part.calibration.beam if part.calibration else part.materials and settings.hardening != "none"
    if not has_spectra:
        raise InputError(
            f"{scan.path}: maps need the tube's spectra; give a calibration that was made with `material`, "
            "or name this part's own under [part]"
        )


def _file_names(scan: OpenScan, settings: Settings) -> list[str]:
    """Return what a run will write, so that a clash is refused before the work."""
    volume = NAMES[settings.format]
    names = [REPORT, *([mount.name for mount in scan.file.mount] or [volume, "preview.png"])]
    if settings.maps:
        names += [volume.replace("volume", name) for name in MAPS]
    names += [name.replace(".vgi", ".raw") for name in names]
    return names if settings.preview else [*names, PAGE]
