import time

import pytest

from hdrcore.threads import Workers


def test_results_come_in_order():
    assert Workers(3).map(lambda k: time.sleep(0.01 * (k % 3)) or k, range(20)) == list(range(20))


def test_cancelling_reaches_work_nested_in_a_task():
    steps = []

    def task(count):
        Workers().map(lambda k: steps.append(k) or time.sleep(0.001), range(count))

    def cancel(stage, done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Workers(2, cancel).map(task, [10, 20_000], "outer")
    assert len(steps) < 20_000
