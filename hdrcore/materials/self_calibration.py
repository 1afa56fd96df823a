"""Beam hardening and scatter from the scan alone, for a part of one or several materials.

Each round segments the rough volume, projects the materials, fits the beam to those rays, and reconstructs the views as
that beam corrects them. The first rounds allow every term of scatter. Later ones drop the terms that are not needed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hdrcore.coarse.projector import trimmed
from hdrcore.errors import DataError
from hdrcore.hardening.beam import SCATTER, STORED_SCATTER, Beam
from hdrcore.materials.beam_fit import BeamFit, BeamFitter, KnownRays
from hdrcore.materials.beam_prior import Stated
from hdrcore.materials.linearization import PartModel
from hdrcore.materials.metal import Inserts, as_two_materials
from hdrcore.materials.scatter import ScatterTerms
from hdrcore.materials.segmentation import HALF_FULL, find_levels, measure_levels
from hdrcore.materials.tracing import Segmented, Tracer, Views
from hdrcore.physics.materials import AUTO, attenuation
from hdrcore.physics.transport import Medium
from hdrcore.threads import Workers

_MOST_ROUNDS = 6
_SETTLED = 0.004  # the RMS change of the volume that ends them, as a share of the lightest material
_OPAQUE = 5.0  # the value of an insert that no ray measures, as a multiple of the lightest material's
_CHOICE = 3  # the round that decides whether there is scatter. The next decides on its terms.
_PHOTONS = {1: 200_000, _CHOICE + 1: 2_500_000}  # by the round that simulates scatter
_COST_OF_A_TERM = 10  # the cost that each term of scatter must save. The part's own need not: every real scan has it.
_MISNAMED = 0.6  # Unnamed materials are taken if they bring the misfit under this share of what the named ones leave.
_FAINT = 0.15  # A part that seems to scatter under this share of what it should is taken not to.
_ALLOYED = 0.4  # the most by which a material's density may differ from that of its name
_UNLIKE = 0.08  # the most by which it may differ from that in a stored beam
_DENSER = 1.5  # A level so many times the densest stated one's is a further material.
_FULL = 0.99  # the share from which a voxel is all of one material
_THROUGH_INSERTS = 0.3  # of the longest path through them. A ray with less only grazes them.
_SCATTER_MODELS: Sequence[tuple[str, ...]] = (
    (),
    ("part",),
    ("even", "background"),
    ("part", "even", "background"),
    STORED_SCATTER,
    SCATTER,
)


class SelfCalibration(NamedTuple):
    """What a scan says of its own beam and part.

    Attributes
    ----------
    rays
        Those that the last fit was made to.
    absent
        The stated materials that the rough volume does not show.
    misnamed
        Whether the part is plainly not of the stated materials.
    denser
        The level of a further material, if one shows, as a multiple of the densest stated one's.
    uneven
        How much the lightest material varies before and after, from its tenth to its ninetieth percentile;
        None if it is too thin to tell.
    """

    model: PartModel
    rays: KnownRays
    tube: dict[str, float]
    absent: tuple[str, ...]
    misnamed: bool
    denser: float | None
    uneven: tuple[float, float] | None


def self_calibrate(views: Views, stated: Stated, with_scatter: bool, workers: Workers) -> SelfCalibration:
    """Return the model that makes a part's materials even. A part that cannot be segmented raises DataError."""
    rounds = _Rounds(views, stated, with_scatter, workers)
    for number in range(_MOST_ROUNDS):
        rounds.segment(number)
        rounds.fit_beam(number)
        change = rounds.reconstruct(number)
        first_to_stop = _CHOICE + 1 if rounds.simulates_scatter else _CHOICE
        if change < _SETTLED and number >= first_to_stop:
            break
    return rounds.result()


class _Rounds:
    """The state of a self-calibration, and the steps of one round. Each step replaces what the last round left."""

    part: Segmented
    traced: KnownRays
    fit: BeamFit
    model: PartModel

    def __init__(self, views: Views, stated: Stated, with_scatter: bool, workers: Workers) -> None:
        self.views = views
        self.workers = workers
        self.rays = views.fused.rays
        self.tracer = Tracer(views, workers)
        self.terms = ScatterTerms.of(views.exposures)
        self.uncorrected = views.fdk(self.rays.stream)
        self.volume = self.uncorrected
        self.levels = find_levels(self.volume, self.tracer.known, len(stated.materials))

        present = _present(stated, self.levels)
        self.absent = tuple(name for index, name in enumerate(stated.materials) if index not in present)
        self.stated = stated._replace(materials=tuple(stated.materials[index] for index in present))
        self.fitter = BeamFitter(self.stated, self.levels)
        self.misnamed = False

        # The sets of terms that are still in question. The fullest is the last.
        self.scatter_models = _SCATTER_MODELS
        if not with_scatter:
            self.scatter_models = [()]
        elif stated.stored:
            self.scatter_models = [tuple(np.array(SCATTER)[stated.stored.scatter.any(axis=0)])]

    @property
    def simulates_scatter(self) -> bool:
        """Whether the part's own scatter is still among the terms."""
        return "part" in self.scatter_models[-1]

    def segment(self, number: int) -> None:
        """Segment the volume, simulate its scatter in some rounds, and trace rays through it."""
        last = self.part if number else None
        self.part = self.tracer.segment(self.volume, self.rays, self.levels, last, held=number >= _CHOICE)
        if number in _PHOTONS and self.simulates_scatter:
            shares = self.part.scattering() * self.fitter.densities(self.fit)[:, None, None, None]
            medium = Medium(shares, self.tracer.grid, self.fit.beam.materials)
            self.terms = self.terms.with_part(medium, self.fit.beam, _PHOTONS[number], self.workers)
        self.traced = self.tracer.trace(self.part, self.terms, self.fit.beam if number else None)

    def fit_beam(self, number: int) -> None:
        """Fit the beam to the traced rays. From round `_CHOICE`, question the names and the terms of scatter."""
        fullest = self.terms.possible(self.scatter_models[-1])
        if number == 0:  # The other terms take their shapes from a beam, and there is none yet.
            self.fit = self.fitter.fit(self.traced, {"background"} & set(fullest))
            return
        self.fit = self.fitter.fit(self.traced, fullest, self.fit)
        if number == _CHOICE and self.fit.beam.absolute and not self.stated.stored:
            self._try_without_names(fullest)
        if number >= _CHOICE and len(self.scatter_models) > 1:
            possible = [self.terms.possible(names) for names in self.scatter_models]
            self.fit, chosen = _simplest(self.fitter, self.traced, possible, self.fit)
            finer_simulation_follows = chosen and self.terms.part and number == _CHOICE
            if not finer_simulation_follows:
                self.scatter_models = [chosen]

    def reconstruct(self, number: int) -> float:
        """Correct the views by the beam, and reconstruct them. Return the RMS change of the lightest material."""
        stored = self.stated.stored
        reference = stored.reference if stored else _reference_energy(self.fit.beam, self.traced)
        model = self._part_model(replace(self.fit.beam, reference=reference))
        if model.inserts and number == 0:  # Streaks may have been taken for voids, which a fill would then confirm.
            inserts_alone = model.inserts.shares * np.float32(np.ptp(model.levels))
            model = replace(model, whole=(inserts_alone, model.inserts.grid))
        self.model = model

        before = self.volume / np.float32(self.levels[0])
        self.rays = self.views.corrected(model)
        self.volume = self.views.fdk(self.rays.stream)
        shares = self.part.shares * self.tracer.known
        self.levels = measure_levels(self.volume, shares, list(model.levels))
        lightest = shares[0] > HALF_FULL
        if not (0 < self.levels[0] <= min(self.levels) and lightest.any()):
            raise DataError("the rough volume does not settle into the stated materials")
        return float(np.sqrt(np.mean((self.volume / np.float32(self.levels[0]) - before)[lightest] ** 2)))

    def result(self) -> SelfCalibration:
        """Return the last round's model, with how well the part fits what was stated."""
        known = self.tracer.known
        unlike_stored = bool(self.stated.stored) and self._density_error() > _UNLIKE
        denser = find_levels(self.volume, known, len(self.levels) + 2)[-1] / self.levels[-1]
        core = ndimage.minimum_filter((self.part.shares[0] > _FULL) & known, 5)
        uneven = (_unevenness(self.uncorrected, core), _unevenness(self.volume, core)) if core.any() else None
        return SelfCalibration(
            model=self.model,
            rays=self.traced,
            tube=self.fitter.tube(self.fit),
            absent=self.absent,
            misnamed=self.misnamed or unlike_stored,
            denser=denser if denser > _DENSER else None,
            uneven=uneven,
        )

    def _try_without_names(self, terms: tuple[str, ...]) -> None:
        """Go on as for "auto" if the part is plainly not of the stated materials."""
        fitter = BeamFitter(self.stated._replace(materials=(AUTO,) * len(self.levels)), self.levels)
        fit = fitter.fit(self.traced, terms)
        if fit.misfit < _MISNAMED * self.fit.misfit or self._density_error() > _ALLOYED:
            self.fitter = fitter
            self.fit = fit
            self.misnamed = True

    def _density_error(self) -> float:
        """Return the largest share by which a material that rays measure is denser or lighter than was expected."""
        densities = self.fitter.densities(self.fit)
        measured = densities[:1] if self.tracer.opaque else densities
        return float(np.abs(np.log(measured)).max())

    def _part_model(self, beam: Beam) -> PartModel:
        """Return a beam with the part's scatter and inserts. Each material gets its value at the reference energy."""
        grid = self.tracer.grid
        levels = np.exp([np.interp(np.log(beam.reference), np.log(beam.kev), np.log(row)) for row in beam.attenuations])
        if self.tracer.opaque:
            levels[1:] = np.minimum(levels[1:], _OPAQUE * levels[0])
        scatter = self.terms.field(beam) if beam.scatter.any() else None
        model = PartModel(beam, tuple(levels.tolist()), self.views.factor, scatter)
        if len(levels) == 1:
            return model

        as_densest = np.clip(as_two_materials(beam)[1:, 1], 0, None).astype(np.float32)
        shares, box = trimmed(np.tensordot(as_densest, self.part.shares[1:], 1), grid)
        longest = 1.5 * float((self.traced.lengths[:, 1:] @ as_densest).max()) + grid.voxel
        whole = trimmed(np.tensordot(levels.astype(np.float32), self.part.shares, 1), grid)
        return replace(model, inserts=Inserts(shares, box, longest, self.tracer.opaque), whole=whole)


def _unevenness(volume: np.ndarray, core: np.ndarray) -> float:
    """Return how much a material's `core` varies, without its noise, as a share of its value."""
    low, middle, high = np.quantile(ndimage.uniform_filter(volume, 5)[core], [0.1, 0.5, 0.9])
    return float((high - low) / abs(middle))


def _present(stated: Stated, levels: list[float]) -> list[int]:
    """Return which of the stated materials show at those levels."""
    if len(levels) == len(stated.materials) or AUTO in stated.materials or not all(stated.voltages):
        return list(range(len(levels)))
    kev = np.array([0.55 * max(filter(None, stated.voltages))])
    expected = np.log([attenuation(name, kev)[0] for name in stated.materials])
    nearest = {int(np.abs(expected - np.log(level)).argmin()) for level in levels}
    return sorted(nearest) if len(nearest) == len(levels) else list(range(len(levels)))


def _simplest(
    fitter: BeamFitter, rays: KnownRays, models: Sequence[tuple[str, ...]], start: BeamFit
) -> tuple[BeamFit, tuple[str, ...]]:
    """Return the fit with those terms of scatter that earn their place, and those terms."""
    fits = {terms: fitter.fit(rays, terms, start) for terms in dict.fromkeys(models)}
    too_faint = {terms for terms, fit in fits.items() if "part" in terms and fit.beam.scatter[:, 0].max() <= _FAINT}
    fits = {terms: fit for terms, fit in fits.items() if terms not in too_faint} or fits
    best = min(fits, key=lambda terms: fits[terms].cost + _COST_OF_A_TERM * len(set(terms) - {"part"}))
    return fits[best], best


def _reference_energy(beam: Beam, rays: KnownRays) -> float:
    """Return the energy whose attenuation the volume is to have: that of the hardest exposure, on the part's rays.

    With inserts it is the one at which they compare with the lightest material as their rays show. Their coarse
    shadow then has least to change.
    """
    hardest = int((beam.spectra @ beam.kev).argmax())
    lengths = rays.lengths
    through_inserts = lengths[:, -1] > _THROUGH_INSERTS * lengths[:, -1].max()
    if len(beam.materials) > 1 and through_inserts.any():
        depths = lengths[through_inserts].mean(axis=0) @ beam.attenuations / 1.2
        signal = beam.spectra[hardest] * np.exp(-np.minimum(depths, 600))
        return float(np.exp(signal @ np.log(beam.kev) / signal.sum()))
    half = lengths[:, 0].max() / 2 + 1e-9
    mean_attenuation = beam.primary(half * np.eye(len(beam.materials))[:1])[hardest, 0] / half
    falling = np.minimum.accumulate(beam.attenuations[0])  # without its absorption edges
    return float(np.exp(np.interp(-np.log(mean_attenuation), -np.log(falling), np.log(beam.kev))))
