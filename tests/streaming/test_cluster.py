import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import PHANTOM, TURN, cone, counts, write_scan

import hdrcore
from hdrcore.geometry.tables import on_table
from hdrcore.streaming.cluster import Cluster


@pytest.fixture
def scan(tmp_path):
    return write_scan(
        tmp_path, [{"images": counts(PHANTOM.project(cone(TURN[::2], axis_offset=2)))}], angles={"step": 4}
    )


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 2, "threads_per_worker": 1}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.study
def test_mounts_are_tasks_for_any_method(client, tmp_path):
    geometry = cone(TURN[::4], (8, 220))
    mounts = "".join(
        f"[[mount]]\nname = '{name}'\naxis_at = {at}\nradius = 24\n" for name, at in [("a", -42), ("b", 42)]
    )
    images = counts(sum(PHANTOM.project(on_table(geometry, x)) for x in (-28, 28)))
    scan, settings = (
        write_scan(tmp_path, [{"images": images}], mounts, angles={"step": 8}),
        {"method": "sart", "iterations": 2},
    )
    remote, local = (
        hdrcore.reconstruct(scan, tmp_path / "out", client=client, **settings),
        hdrcore.reconstruct(scan, **settings),
    )
    for name in "ab":
        np.testing.assert_allclose(remote.mounts[name].volume, local.mounts[name].volume, atol=1e-6)


@pytest.mark.study
def test_a_worker_killed_midway_costs_only_its_slab(client, scan, tmp_path):
    victim, killed = next(iter(client.run(os.getpid).values())), []

    def progress(stage, done, total):
        if stage == "Back-projecting" and done == 1:
            killed.append(total)
            os.kill(victim, signal.SIGKILL)

    before = len(client.get_task_stream())
    grid = {"shape": (256, 192, 192), "voxel": 0.125}
    result = hdrcore.reconstruct(
        scan, tmp_path / "out", **grid, scheduler=client.scheduler.address, memory="20MB", progress=progress
    )
    assert killed[0] >= 8
    again = [task for task in client.get_task_stream()[before:] if task["key"].startswith("_run")]
    filtering, layers_checked, writing, unreported_by_the_victim = 6, 32, 1, 2
    assert len(again) <= filtering + killed[0] + layers_checked + writing + unreported_by_the_victim
    np.testing.assert_allclose(result.volume, hdrcore.reconstruct(scan, **grid).volume, atol=2e-6)


@pytest.mark.study
def test_a_local_cluster_from_a_script_without_a_guard(scan, tmp_path):
    (tmp_path / "a.py").write_text("import hdrcore\nprint('once')\nhdrcore.reconstruct('.', 'out', scheduler='local')")
    done = subprocess.run([sys.executable, "a.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout, done.stderr) == (0, "once\n", "")
    np.testing.assert_allclose(
        hdrcore.read_volume(tmp_path / "out" / "volume.tif")[0], hdrcore.reconstruct(scan).volume, atol=2e-6
    )


def test_what_a_cluster_cannot_do_is_named(client, scan, tmp_path):
    with pytest.raises(hdrcore.InputError, match="needs an output folder"):
        hdrcore.reconstruct(scan, client=client)
    with pytest.raises(hdrcore.InputError, match="runs on one machine"):
        hdrcore.reconstruct(scan, tmp_path / "out", method="art", client=client)


@pytest.mark.study
@pytest.mark.parametrize(
    "method", ["bayes", pytest.param("sart", marks=pytest.mark.study), pytest.param("cgls", marks=pytest.mark.study)]
)
def test_an_iterative_method_outlives_a_worker(client, scan, tmp_path, method):
    client.wait_for_workers(2)
    victim, settings = next(iter(client.run(os.getpid).values())), {"method": method, "iterations": 2}
    killer = threading.Timer(0.05, os.kill, (victim, signal.SIGKILL))

    def progress(stage, done, total):
        if stage == "Iterating" and done == 1:
            killer.start()

    result = hdrcore.reconstruct(scan, tmp_path / "out", client=client, progress=progress, **settings)
    killer.join()
    assert victim not in client.run(os.getpid, on_error="ignore").values()
    np.testing.assert_allclose(result.volume, hdrcore.reconstruct(scan, **settings).volume, atol=2e-5)


@pytest.mark.study
@pytest.mark.parametrize("kind", ["tiff", "zarr", "dicom"])
def test_workers_write_the_result(client, scan, tmp_path, monkeypatch, kind):
    monkeypatch.setattr("hdrcore.io.volumes.common._TASK_BYTES", 20 * 4 * 96 * 96)
    monkeypatch.setattr("hdrcore.report.stacks._THUMBNAIL", 30**3 if kind == "tiff" else 10**9)
    before = len(client.get_task_stream())
    result = hdrcore.reconstruct(scan, tmp_path / "out", client=client, format=kind, memory="12MB")
    tasks = [task for task in client.get_task_stream()[before:] if task["key"].startswith("_run")]
    assert len(tasks) >= 6 + result.report["settings"]["slabs"]["computed"] + 4
    np.testing.assert_allclose(result.volume, hdrcore.reconstruct(scan).volume, atol=3e-6)


@pytest.mark.study
def test_an_adaptive_cluster_is_waited_for_and_a_lost_one_is_named(scan, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1, "memory_limit": "1GB"}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster, set_as_default=False, timeout=2) as client:
        adaptive = cluster.adapt(minimum=0, maximum=1, wait_count=60)
        assert Cluster(client).survey() == (1, 1, 10**9)
        adaptive.stop()

        def progress(stage, done, total):
            if stage == "Back-projecting" and done == 1:
                cluster.sync(cluster.scheduler.close)

        settings = {"shape": (256, 192, 192), "voxel": 0.125, "memory": "20MB"}
        with pytest.raises(hdrcore.ClusterError, match="scheduler was lost"):
            hdrcore.reconstruct(scan, tmp_path / "out", client=client, progress=progress, **settings)
    assert hdrcore.reconstruct(scan, tmp_path / "out", **settings).report["settings"]["slabs"]["resumed"] >= 1
