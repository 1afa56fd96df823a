import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdrcore.geometry.coverage import Coverage


@given(st.integers(3, 40), st.floats(-400, 400), st.sampled_from([1, -1]), st.integers(0, 3))
def test_a_sparse_full_turn_is_full(views, start, sense, repeats):
    coverage = Coverage.of(start + sense * np.arange(views + repeats) * 360 / views)
    assert coverage.full
    assert coverage.degrees == pytest.approx(360)


@given(st.floats(-400, 400), st.sampled_from([0.5, 2, 10]), st.sampled_from([60, 200, 320]))
def test_an_arc_is_found_wherever_it_starts(start, step, length):
    coverage = Coverage.of(start + np.arange(0, length, step))
    assert coverage.arcs[:, 1] == pytest.approx([length])
    assert coverage.degrees == pytest.approx(length)


def test_a_change_of_step_is_no_hole():
    assert Coverage.of(np.r_[np.arange(0, 180, 0.5), np.arange(180, 360, 12)]).full
