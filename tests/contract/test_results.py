"""What programs may read from results. A release only ever adds to these."""

import json
from functools import cache

import numpy as np
import pytest

import hdrcore
from hdrcore.simulate import Cylinder, Ellipsoid, Phantom

NOTHING = type(None)
CHECK = {"name": str, "figure": (float, int, NOTHING), "verdict": str, "advice": (str, NOTHING)}


@cache
def scan():
    part = Phantom(
        [
            Cylinder((0, 0, 0), (40, 40, 22), 0.02),
            Cylinder((0, 0, 0), (12, 12, 30), None),
            Ellipsoid((13, 0, 0), (6, 6, 6), None),
        ]
    )
    geometry = hdrcore.cone_beam(300, 450, 1.5, (32, 48), np.arange(0, 360, 4))
    return hdrcore.Scan(geometry, hdrcore.Exposure(part.project(geometry), values="line-integrals"))


@cache
def result():
    return hdrcore.reconstruct(scan())


@cache
def inspection():
    return hdrcore.inspect(result(), features={"pores": {"diameter": 1.5}})


def assert_has(thing, **kinds):
    assert [name for name, kind in kinds.items() if not isinstance(getattr(thing, name), kind)] == []


def assert_is_judged(thing):
    assert thing.verdict in ("good", "doubtful", "bad")
    assert isinstance(thing.checks, tuple)
    assert thing.checks
    for check in thing.checks:
        assert_has(check, **CHECK)


def test_result():
    assert_has(result(), volume=np.ndarray, grid=hdrcore.Grid, geometry=hdrcore.Geometry, report=dict, mounts=dict)
    assert_has(result(), surface=NOTHING, unseen=NOTHING)
    assert_is_judged(result())


def test_corrected_and_judgement():
    corrected = hdrcore.correct(scan())
    assert isinstance(corrected, hdrcore.Corrected)
    assert_has(corrected, projections=np.ndarray, weights=np.ndarray, geometry=hdrcore.Geometry, mounts=dict)
    assert corrected.projections.shape == corrected.weights.shape == corrected.geometry.shape
    assert json.loads(json.dumps(corrected.report)).keys() >= {"geometry", "settings", "fits", "warnings", "values"}

    judgement = hdrcore.check(corrected.projections, corrected.geometry, result().volume, result().grid)
    assert isinstance(judgement, hdrcore.Judgement)
    assert_is_judged(judgement)


def test_inspection():
    assert isinstance(inspection(), hdrcore.Inspection)
    assert_has(inspection(), passed=bool, pores=tuple, porosity=float, limits=tuple, surface=hdrcore.Mesh, mounts=dict)
    assert json.loads(json.dumps(inspection().report)).keys() >= {"fits", "passed", "volume_verdict", "warnings"}


def test_pores():
    pore = inspection().pores[0]
    assert_has(pore, centre=tuple, diameter=float, volume=float, closed=bool)
    assert_has(pore, sphericity=float, depth=float, confidence=float)
    assert pore.centre == pytest.approx((13, 0, 0), abs=0.3)
    assert pore.diameter == pytest.approx(6, abs=0.3)


def test_walls():
    walls = inspection().walls
    assert_has(walls, least=float, median=float, most=float, thinnest_at=tuple, share_of_surface=float)
    assert walls.least <= walls.median <= walls.most
    assert len(walls.thinnest_at) == 3


def test_limits():
    (limit,) = inspection().limits
    assert_has(limit, name=str, quantity=str, value=float, least=NOTHING, most=float, note=(str, NOTHING))
    assert limit.most == 1.5
    assert limit.passed is False
