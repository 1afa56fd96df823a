"""Running the tables of a multi-mounted scan side by side, each with its share of the threads and the memory."""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hdrcore.coarse.evidence import Evidence
from hdrcore.io.volumes import NAMES
from hdrcore.memory import PROGRAM_BYTES
from hdrcore.pipeline.fitting.description import Description, Turntable
from hdrcore.pipeline.fitting.streams import Held, build_rays
from hdrcore.pipeline.methods.resources import Resources
from hdrcore.pipeline.methods.table import run_table
from hdrcore.pipeline.record import Record
from hdrcore.pipeline.result import Result
from hdrcore.pipeline.settings import Settings
from hdrcore.report.page import write_page
from hdrcore.threads import Workers


def run_mounts(
    found: Description, settings: Settings, resources: Resources, record: Record, held: Held | None
) -> Result:
    """Reconstruct each table, and return all results with the worst of their verdicts."""
    workers = resources.workers
    cluster = resources.cluster
    together = cluster.survey()[1] if cluster else min(workers.threads, len(found.tables))
    share = replace(resources, workers=Workers(), memory=PROGRAM_BYTES + resources.room // together, cluster=None)
    portable = replace(settings, scan="", client=None, progress=None)
    task = partial(_run_mount, found, portable, share, replace(record, files={}), held)
    with record.timed("reconstruct"):
        if cluster:
            results = dict(cluster.map(task, found.tables, workers, "Reconstructing", collect=True))
        else:
            task = partial(task, workers=Workers(workers.threads // together))
            results = dict(workers.map(task, found.tables, "Reconstructing"))

    shared_checks = len(record.checks)
    for name, result in results.items():
        for check in result.checks[shared_checks:]:
            advice = check.advice and f"mount {name!r}: {check.advice}"
            record.check(check._replace(name=f"{name}: {check.name}", advice=advice))
        record.warn(*(f"mount {name!r}: {text}" for text in result.report["warnings"] if text not in record.warnings))
    if not settings.preview:
        rows = [{"part": name, "verdict": result.verdict} for name, result in results.items()]
        record.page = partial(_write_overview, rows)
    return Result(record.report(resources.folder, **record.verdict()), mounts=results)


def record_of_mount(shared: Record, table: Turntable) -> Record:
    """Return a mount's own record, which starts with what holds for the whole scan."""
    assert table.segment
    record = replace(deepcopy(replace(shared, files={})), fits={}, timings={})
    record.geometry |= table.segment.mount._asdict()
    record.settings["name"] += f": {table.segment.mount.name}"
    return record


def _run_mount(
    found: Description,
    settings: Settings,
    share: Resources,
    shared: Record,
    held: Held | None,
    table: Turntable,
    workers: Workers,
) -> tuple[str, Result]:
    assert table.segment
    name = table.segment.mount.name
    resources = replace(share, workers=workers)
    if share.folder and share.work:
        resources = replace(resources, folder=share.folder / name, work=share.work / name)
        (share.folder / name).mkdir(exist_ok=True)
    evidence = Evidence(build_rays(found, table, held), workers)
    result = run_table(found, table, evidence, settings, resources, record_of_mount(shared, table))
    if resources.folder:
        result._stored_in(resources.folder, NAMES[settings.format], release=True)
    return name, result


def _write_overview(rows: list[dict[str, Any]], file: Path, report: dict[str, Any]) -> None:
    write_page(file, report["settings"]["name"], report, sorted(file.parent.iterdir()), mounts=rows)
