import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import PHANTOM, TURN, cone, counts, write_scan

import hdrcore

GEOMETRY = cone(TURN[::6]).binned(2)
GRID = GEOMETRY.default_grid()
VALUES = PHANTOM.project(GEOMETRY)
CALLS = {
    "fdk": lambda values, **more: hdrcore.fdk(values, GEOMETRY, **more),
    "art": lambda values, **more: hdrcore.art(values, GEOMETRY, iterations=2, **more),
    "sart": lambda values, **more: hdrcore.sart(values, GEOMETRY, iterations=2, **more),
    "cgls": lambda values, **more: hdrcore.cgls(values, GEOMETRY, iterations=2, **more),
    "bayes": lambda values, **more: hdrcore.bayes(values, GEOMETRY, iterations=2, max_line_integral=0.8, **more),
    "backproject": lambda values, **more: hdrcore.backproject(values, GEOMETRY, GRID, **more),
    "project": lambda values, **more: hdrcore.project(values, GEOMETRY, hdrcore.Grid(values.shape, 1), **more),
    "fuse": lambda values, **more: hdrcore.fuse([values], flat=2.0, **more).values,
}


def call(name):
    return CALLS[name](VALUES)


@pytest.mark.parametrize("name", CALLS)
def test_inputs_may_be_read_only_strided_and_of_another_type(name):
    expected, before = call(name), VALUES.copy()
    frozen, strided = VALUES.copy(), np.asfortranarray(VALUES.astype(">f8")[:, ::-1])[:, ::-1]
    frozen.flags.writeable = strided.flags.writeable = False
    for values in (frozen, strided):
        np.testing.assert_array_equal(CALLS[name](values), expected)
    np.testing.assert_array_equal(VALUES, before)


def test_concurrent_calls_give_what_single_ones_do(tmp_path):
    scan = write_scan(tmp_path, [{"images": counts(VALUES)}], pixel=1.5, angles={"step": 12})
    with ThreadPoolExecutor(6) as pool:
        runs = [pool.submit(hdrcore.reconstruct, scan, tmp_path / f"out{k}") for k in range(3)]
        for name, result in zip([*CALLS] * 2, pool.map(call, [*CALLS] * 2), strict=True):
            np.testing.assert_array_equal(result, call(name))
    assert len({run.result().volume.tobytes() for run in runs}) == 1
    assert len({(tmp_path / f"out{k}" / "preview.png").read_bytes() for k in range(3)}) == 1


def test_a_forked_worker():
    expected = [call("fdk"), call("sart")]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.map_async(call, ["fdk", "sart"]).get(60), expected)


@pytest.mark.parametrize("name", CALLS)
def test_the_progress_callback_cancels_and_leaves_no_thread(name):
    callers = set()

    def progress(stage, done, total):
        callers.add(threading.current_thread())
        if done:
            raise TimeoutError(stage)

    with pytest.raises(TimeoutError):
        CALLS[name](VALUES, progress=progress, threads=2)
    assert callers == {threading.current_thread()}
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("hdrcore")]


def test_a_callbacks_own_error_reaches_the_caller_unchanged(tmp_path):
    def progress(stage, done, total):
        raise TimeoutError(stage)

    scan = write_scan(tmp_path, [{"images": counts(VALUES)}], pixel=1.5, angles={"step": 12})
    with pytest.raises(TimeoutError):
        hdrcore.reconstruct(scan, tmp_path / "out", progress=progress)


def test_nothing_is_printed_and_no_global_state_is_set(tmp_path, capfd):
    import matplotlib

    def state():
        return np.geterr(), dict(os.environ), dict(matplotlib.rcParams.copy()), Path.cwd(), list(warnings.filters)

    scan = write_scan(tmp_path, [{"images": counts(VALUES)}], pixel=1.5, angles={"step": 12})
    hdrcore.reconstruct(scan, tmp_path / "first")
    before = state()
    hdrcore.reconstruct(scan, tmp_path / "second")
    assert state() == before
    assert capfd.readouterr() == ("", "")


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    """Files stand where the caches would go, which stops even root."""
    shutil.copytree(Path(hdrcore.__file__).parent, tmp_path / "hdrcore", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "hdrcore" / "jit" / "__pycache__").touch()
    (tmp_path / "geometry.py").write_text("raise SystemExit('the host program has a geometry of its own')")
    code = (
        "import hdrcore as h; print(h.__file__, h.project([[2.0]], h.parallel_beam(1, 1, [0]), h.Grid((1, 1, 1), 1)))"
    )
    blocked = str(tmp_path / "geometry.py" / "cache")
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout == f"{tmp_path / 'hdrcore' / '__init__.py'} [[[2.]]]\n", done.stderr


@pytest.mark.study
def test_the_first_run_says_that_it_compiles_and_the_second_compiles_nothing(tmp_path):
    scan = write_scan(tmp_path, [{"images": counts(VALUES[:, 16:17])}], pixel=1.5, angles={"step": 12})
    words = [sys.executable, "-m", "hdrcore", "reconstruct", scan, "--out", tmp_path / "out", "--overwrite"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    runs = [subprocess.run(words, env=environment, capture_output=True, text=True, check=True) for _ in range(2)]
    assert ["Compiling" in done.stderr for done in runs] == [True, False]
