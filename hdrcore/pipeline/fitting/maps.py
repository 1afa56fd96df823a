"""Preparing one table's dual energy maps of density and atomic number."""

from dataclasses import replace

import numpy as np

from hdrcore.errors import DataError
from hdrcore.hardening.beam import Beam
from hdrcore.hardening.calibration import Calibration
from hdrcore.materials.dual_energy import Decomposition, fit_decomposition
from hdrcore.materials.linearization import PartModel
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description, Maps, Turntable
from hdrcore.pipeline.fitting.materials import measured_air, own_scales, rough_views
from hdrcore.threads import Workers
from hdrcore.verdict import Check, judged

# Each check is doubtful from the first figure, and bad from the second.
_TOO_CLOSE = (0.08, 0.25)  # the share by which 1% between the exposures moves aluminium's atomic number
_MEASURED_ONCE = (0.1, 0.6)  # of the rays through the part


def prepare_maps(table: Turntable, description: Description, fitting: Fitting) -> Turntable:
    """Return the table with a way to decompose its rays, if maps were asked for."""
    if not fitting.settings.maps:
        return table
    hardening = table.hardening
    calibration = hardening.calibration if hardening else description.part.calibration
    beam = _beam_for_maps(calibration, table, description)
    stacks = own_scales(description, fitting.workers)
    try:
        views = rough_views(table, description, stacks, fitting)
    except DataError as error:
        raise DataError(f"no maps can be made, since {error}") from None

    model = hardening.model if hardening else None
    if calibration and calibration.source == "file" and not model:
        # A file holds no zeros, so they follow from the scatter in a flat field. That takes air to be measured.
        scatter = np.zeros_like(beam.scatter) if fitting.skips("scatter") else beam.scatter
        beam = replace(beam, scatter=scatter, zeros=np.log1p(scatter[:, 1:].sum(axis=1)))
        if not all(measured_air(stacks)):
            advice = "air saturates in an exposure, so the maps' values are off; lower its current"
            table = table.failing("maps", None, advice)
    model = model or PartModel(beam, (), views.factor)
    split, measured_once = fit_decomposition(views, model, bool(hardening), Workers(fitting.workers.threads))

    if not beam.absolute:
        advice = (
            "voltages or materials were not stated, so the maps tell materials apart, but their values mean nothing"
        )
        table = table.failing("maps", None, advice)
    return replace(table, maps=Maps(split, stacks), checks=(*table.checks, *_checks(split, measured_once)))


def _beam_for_maps(calibration: Calibration | None, table: Turntable, description: Description) -> Beam:
    """Return the calibration's beam. Raise DataError unless it has a spectrum for each of several exposures."""
    if not description.stacked:
        raise DataError("maps need the same two or more exposures at every table position")
    if not (calibration and calibration.beam):
        causes = [*table.notes, *(str(check.advice) for check in table.checks)] or ["no spectra were fitted"]
        raise DataError(f"maps need the tube's spectra: {'; '.join(causes)}")
    spectra = len(calibration.beam.spectra)
    exposures = len(description.positions[0].stack.levels)
    if spectra != exposures:
        raise DataError(f"the calibration is for {spectra} exposures, but the scan has {exposures}")
    return calibration.beam


def _checks(split: Decomposition, measured_once: float) -> tuple[Check, Check]:
    """Judge whether the voltages lie far enough apart, and whether enough rays are measured at two of them."""
    sensitivity = split.sensitivity()
    too_close = (
        f"the voltages are too close to tell materials apart: 1% between the exposures moves an atomic number by "
        f"{sensitivity:.0%}; set them further apart, and filter the higher one"
    )
    inferred = (
        f"{measured_once:.0%} of the rays through the part are measured at one voltage only, "
        "so the maps are partly inferred"
    )
    return (
        judged("separation", sensitivity, _TOO_CLOSE, too_close),
        judged("decomposed", measured_once, _MEASURED_ONCE, inferred),
    )
