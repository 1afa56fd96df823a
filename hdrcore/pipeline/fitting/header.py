"""Letting the views decide between two readings of a vendor's header."""

from dataclasses import replace

import numpy as np

from hdrcore.coarse.rule import Margin, earns_its_place, gain
from hdrcore.coarse.volume import allows_rough_volume
from hdrcore.pipeline.fitting.context import Fitting
from hdrcore.pipeline.fitting.description import Description
from hdrcore.vendors.header import Ambiguity

_SAME = 0.1  # pixels by which two readings must move some ray, to be worth telling apart


def settle_header(found: Description, fitting: Fitting) -> Description:
    """Take the reading with which the views agree better, and say how each doubt was settled."""
    for doubt in fitting.scan.header.ambiguities if fitting.scan.header else ():
        found = _settled(found, doubt, fitting)
    return found


def _settled(found: Description, doubt: Ambiguity, fitting: Fitting) -> Description:
    scan, table, angles, keys = fitting.scan, found.tables[0], found.positions[0].angles, dict(found.keys)
    outcome, figure = "undecided", None
    plain = not (found.stitching or table.segment or found.sense) and allows_rough_volume(table.geometry)
    if doubt.key == "angles":
        if len(angles) != len(doubt.value):
            plain = False
        elif np.radians(np.ptp(angles - doubt.value)) * scan.detector[1] / 4 < _SAME:
            return replace(found, readings={**found.readings, doubt.subject: {"taken": doubt.taken, "by": "either"}})
        angles = np.array(doubt.value)
    else:
        keys[doubt.key] = doubt.value
        if "axis_offset" in keys:  # It is measured in the central ray's row.
            down = doubt.value - scan.file.geometry.row_offset
            keys["axis_offset"] += down * float(np.tan(np.radians(keys.get("axis_tilt", 0))))
    if plain:
        evidence, geometry = fitting.evidence(found, table), scan.geometry(angles, **keys).binned(found.bin)
        ours = evidence.model.residual.misfit
        theirs = evidence.misfit_with(geometry)
        figure = gain(ours, theirs)
        if earns_its_place(ours, theirs, Margin.ONE_NUMBER):
            outcome = "changed"
        elif earns_its_place(theirs, ours, Margin.ONE_NUMBER):
            outcome = "confirmed"
    if outcome == "changed":
        positions = (replace(found.positions[0], angles=angles),)
        found = replace(found, positions=positions, tables=(replace(table, geometry=geometry),), keys=keys)
        found = found.noting(
            f"{doubt.subject}: the views fit {doubt.other} better than {doubt.taken}, so that is taken"
        )
    elif outcome == "undecided":
        found = found.noting(
            f"{doubt.subject}: {doubt.taken} is taken, as the views do not tell it from {doubt.other}; "
            f"`{doubt.key}` in a scan file settles it"
        )
    taken = doubt.other if outcome == "changed" else doubt.taken
    reading = {"taken": taken, "by": "default" if outcome == "undecided" else "the views", "gain_of_other": figure}
    return replace(found, readings={**found.readings, doubt.subject: reading})
