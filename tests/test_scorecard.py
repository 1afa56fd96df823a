"""A small sample of the scorecard: seeds that set no threshold, and that its reported range does not hold."""

from pathlib import Path

import pytest


@pytest.mark.study
@pytest.mark.parametrize("first", [5000, 5008])
def test_the_verdict_makes_few_mistakes(monkeypatch, first):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    import scorecard

    rows = [row for seed in range(first, first + 8) for row in scorecard.score_seed(seed)]
    for name, (wrong, among) in scorecard.mistakes(rows).items():
        assert among, name
        assert len(wrong) <= 1, (name, wrong)
