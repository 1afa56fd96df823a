"""The steps that fit a scan, as a plain list, and their runner."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from hdrcore.errors import check_choice
from hdrcore.pipeline.fitting import (
    axis,
    cad,
    detector,
    drift,
    exposures,
    hardening,
    header,
    maps,
    mounts,
    multiscan,
    rings,
    sense,
)
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Position, Turntable
from hdrcore.pipeline.opening.part import Part

Fit = Callable[[Description, Fitting], Description]


class Step(NamedTuple):
    """A fit that returns a better description. One with a name is a correction, which `--skip` leaves out."""

    fit: Fit
    name: str | None = None


def each_position(fit: Callable[[Position, Fitting], Position]) -> Fit:
    """Make a fit to the exposures of one position work under every layout."""

    def fit_positions(description: Description, fitting: Fitting) -> Description:
        positions = tuple(fit(position, fitting) for position in description.positions)
        return replace(description, positions=positions)

    return fit_positions


def each_table(*fits: Callable[[Turntable, Description, Fitting], Turntable]) -> Fit:
    """Make fits to one part work under every layout. A table has all of them in turn, so they share its evidence."""

    def fit_table(table: Turntable, description: Description, fitting: Fitting) -> Turntable:
        for fit in fits:
            table = fit(table, description, fitting)
        return table

    def fit_tables(description: Description, fitting: Fitting) -> Description:
        tables = tuple(fit_table(table, description, fitting) for table in description.tables)
        return replace(description, tables=tables)

    return fit_tables


PROJECTIONS = (
    Step(each_position(detector.blend_references), "blend"),
    Step(each_position(detector.mask_bad_pixels), "bad_pixels"),
    Step(each_position(detector.remove_zingers), "zingers"),
    Step(detector.correct_air, "air"),
    Step(each_position(exposures.find_turns), "turns"),
    Step(each_position(exposures.match_angles)),
    Step(each_position(exposures.undo_shifts), "shifts"),
    Step(each_position(exposures.link)),
    Step(each_position(exposures.correct_flux_drift), "flux_drift"),
    Step(each_position(exposures.chain)),
    Step(each_position(rings.remove_rings), "rings"),
    Step(multiscan.stitch_strips),
)
"""The steps that lead to the projections which `fuse` and `stitch` write."""

ALIGNMENT = (
    Step(mounts.split_mounts),
    Step(axis.align_axis),
    Step(sense.correct_sense, "sense"),
    Step(header.settle_header),
)
"""The steps that find what a vendor's header leaves open."""

STEPS = (
    *PROJECTIONS,
    *ALIGNMENT,
    Step(each_table(drift.correct_drift), "drift"),
    Step(each_table(cad.register_cad, hardening.calibrate_hardening)),
    Step(each_table(hardening.correct_tube_drift), "tube_drift"),
    Step(each_table(maps.prepare_maps)),
)


def fit_scan(fitting: Fitting, part: Part, steps: tuple[Step, ...] = STEPS) -> Description:
    """Return the description of a scan: start from what is stated, and run each step that is not skipped."""
    scan = fitting.scan
    settings = fitting.settings
    corrections = [step.name for step in STEPS if step.name]
    for name in settings.skip:
        check_choice("correction", name, [*corrections, "scatter", "all"])
    nominal = Turntable(scan.geometry(scan.angles[0]).binned(settings.bin))
    description = Description(exposures.fit_positions(fitting), (nominal,), part, settings.bin)
    for step in steps:
        if step.name is None or not fitting.skips(step.name):
            description = step.fit(description, fitting)
    return description
