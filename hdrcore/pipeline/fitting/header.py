"""Letting the views decide between two readings of a vendor's header."""

from dataclasses import replace

import numpy as np

from hdrcore.coarse.rule import Margin, earns_its_place, gain
from hdrcore.coarse.volume import allows_rough_volume
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description
from hdrcore.vendors.header import Ambiguity

_LEAST_DIFFERENCE = 0.1  # pixels by which two readings must move some ray, to be worth telling apart


def settle_header(description: Description, fitting: Fitting) -> Description:
    """Take the reading with which the views agree better, and record how each ambiguity was settled."""
    if fitting.scan.header:
        for ambiguity in fitting.scan.header.ambiguities:
            description = _settle(description, ambiguity, fitting)
    return description


def _settle(description: Description, ambiguity: Ambiguity, fitting: Fitting) -> Description:
    """Compare the misfit of the default reading with that of the alternative, and keep the better."""
    scan = fitting.scan
    table = description.tables[0]
    angles = description.positions[0].angles
    keys = dict(description.keys)
    if ambiguity.key == "angles":
        if len(angles) != len(ambiguity.value):
            return _undecided(description, ambiguity, None)
        pixels_apart = np.radians(np.ptp(angles - ambiguity.value)) * scan.detector[1] / 4
        if pixels_apart < _LEAST_DIFFERENCE:
            return _recorded(description, ambiguity, taken=ambiguity.taken, by="either")
        angles = np.array(ambiguity.value)
    else:
        keys[ambiguity.key] = ambiguity.value
        if "axis_offset" in keys:  # It is measured in the central ray's row.
            down = ambiguity.value - scan.file.geometry.row_offset
            keys["axis_offset"] += down * float(np.tan(np.radians(keys.get("axis_tilt", 0))))
    if not _views_can_decide(description):
        return _undecided(description, ambiguity, None)

    evidence = fitting.evidence(description, table)
    geometry = scan.geometry(angles, **keys).binned(description.bin)
    default_misfit = evidence.model.residual.misfit
    alternative_misfit = evidence.misfit_with(geometry)
    gain_of_other = gain(default_misfit, alternative_misfit)
    if earns_its_place(default_misfit, alternative_misfit, Margin.ONE_NUMBER):
        positions = (replace(description.positions[0], angles=angles),)
        description = replace(description, positions=positions, tables=(replace(table, geometry=geometry),), keys=keys)
        description = description.noting(
            f"{ambiguity.subject}: the views fit {ambiguity.other} better than {ambiguity.taken}, so that is taken"
        )
        return _recorded(description, ambiguity, taken=ambiguity.other, by="the views", gain_of_other=gain_of_other)
    if earns_its_place(alternative_misfit, default_misfit, Margin.ONE_NUMBER):
        return _recorded(description, ambiguity, taken=ambiguity.taken, by="the views", gain_of_other=gain_of_other)
    return _undecided(description, ambiguity, gain_of_other)


def _views_can_decide(description: Description) -> bool:
    """Return whether the scan has one table, turns as stated, and gives a rough volume."""
    table = description.tables[0]
    if description.stitching or table.segment or description.sense:
        return False
    return allows_rough_volume(table.geometry)


def _undecided(description: Description, ambiguity: Ambiguity, gain_of_other: float | None) -> Description:
    """Keep the default reading, and tell the user how to settle it."""
    description = description.noting(
        f"{ambiguity.subject}: {ambiguity.taken} is taken, as the views do not tell it from {ambiguity.other}; "
        f"`{ambiguity.key}` in a scan file settles it"
    )
    return _recorded(description, ambiguity, taken=ambiguity.taken, by="default", gain_of_other=gain_of_other)


def _recorded(description: Description, ambiguity: Ambiguity, **reading: str | float | None) -> Description:
    """Return the description with the report's entry for one ambiguity."""
    return replace(description, readings={**description.readings, ambiguity.subject: reading})
