"""The one rule by which a fitted correction is kept: it must remove enough of the misfit between views and model.

Any fit lowers the misfit a little, by following the noise or the hardening that the model lacks. So a correction has to
clear a margin, which grows with how much it could feign. Where a fit has many unknowns, the misfit is taken on views
that it was not fitted to.
"""

from enum import Enum

import numpy as np

MODEL_MISFIT = 0.03
"""The misfit that voxels and blur leave of any data. What lies under it is no evidence."""


class Margin(float, Enum):
    """The share of the misfit that a correction must remove."""

    NONE = 0.0
    """For a correction that other evidence has shown to be right already."""

    ONE_NUMBER = 0.05
    """For one number that all views share: an offset, a tilt, a turn, or one reading of a header."""

    OTHER_SENSE = 0.12
    """For the other sense of rotation, to which the axis is fitted anew."""

    FEIGNED = 0.15
    """For what hardening and scatter can feign: a slant, or another axis than opposite rays have given."""

    PLAIN = 0.2
    """For a shift of every view, or the best of a wide search. On a sound scan, those remove far less."""

    STRETCHES_NOISE = -1 / 3
    """For a hardening curve. It raises the noise of thick rays, so the misfit may grow by a third."""


def gain(before: float, after: float, floor: float = MODEL_MISFIT) -> float:
    """Return the share of a misfit that a change removes. `floor` is the misfit that no change could remove."""
    return 1 - float(np.hypot(after, floor) / max(np.hypot(before, floor), 1e-300))


def earns_its_place(before: float, after: float, margin: Margin, floor: float = MODEL_MISFIT) -> bool:
    """Return whether a correction that takes the misfit from `before` to `after` is to be kept."""
    return gain(before, after, floor) > margin
