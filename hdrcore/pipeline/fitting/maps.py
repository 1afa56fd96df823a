"""Preparing one table's maps of density and atomic number."""

from dataclasses import replace

import numpy as np

from hdrcore.errors import DataError
from hdrcore.materials.dual_energy import fit_decomposition
from hdrcore.materials.linearization import PartModel
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Maps, Turntable
from hdrcore.pipeline.fitting.materials import measured_air, own_scales, rough_views
from hdrcore.threads import Workers
from hdrcore.verdict import judged

_TOO_CLOSE = (0.08, 0.25)  # the share by which 1% between the exposures moves aluminium's atomic number
_LONE = (0.1, 0.6)  # of the rays through the part


def prepare_maps(table: Turntable, found: Description, fitting: Fitting) -> Turntable:
    """Return the table with a way to decompose its rays, if maps were asked for."""
    if not fitting.settings.maps:
        return table
    hardening, stored = table.hardening, found.part.calibration
    calibration = hardening.calibration if hardening else stored
    if not found.stacked:
        raise DataError("maps need the same two or more exposures at every table position")
    if not (calibration and calibration.beam):
        causes = [*table.notes, *(str(check.advice) for check in table.checks)] or ["no spectra were fitted"]
        raise DataError(f"maps need the tube's spectra: {'; '.join(causes)}")
    stacks, beam = own_scales(found, fitting.workers), calibration.beam
    if len(beam.spectra) != len(stacks[0].levels):
        raise DataError(
            f"the calibration is for {len(beam.spectra)} exposures, but the scan has {len(stacks[0].levels)}"
        )
    try:
        views = rough_views(table, found, stacks, fitting)
    except DataError as error:
        raise DataError(f"no maps can be made, since {error}") from None
    model = hardening.model if hardening else None
    if calibration.source == "file" and not model:
        scatter = beam.scatter * (not fitting.skips("scatter"))
        beam = replace(beam, scatter=scatter, zeros=np.log1p(scatter[:, 1:].sum(axis=1)))
        if not all(measured_air(stacks)):
            table = table.failing(
                "maps", None, "air saturates in an exposure, so the maps' values are off; lower its current"
            )
    split, lone = fit_decomposition(
        views, model or PartModel(beam, (), views.factor), bool(hardening), Workers(fitting.workers.threads)
    )

    if not beam.absolute:
        advice = (
            "voltages or materials were not stated, so the maps tell materials apart, but their values mean nothing"
        )
        table = table.failing("maps", None, advice)
    close = (
        f"the voltages are too close to tell materials apart: 1% between the exposures moves an atomic number by "
        f"{split.doubt():.0%}; set them further apart, and filter the higher one"
    )
    unmeasured = (
        f"{lone:.0%} of the rays through the part are measured at one voltage only, so the maps are partly inferred"
    )
    checks = judged("separation", split.doubt(), _TOO_CLOSE, close), judged("decomposed", lone, _LONE, unmeasured)
    return replace(table, maps=Maps(split, stacks), checks=(*table.checks, *checks))
