"""Runs on a real cluster of processes on loopback, and runs that are killed."""

import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scenes
import zarr
from clusters import ON_A_FREE_PORT
from distributed import Client, LocalCluster

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.pipeline.restore import Restored
from napari_blinddeconv.solver import restoration

pytestmark = pytest.mark.xdist_group("cluster")

OPTIONS = {"axes": "TYX", "memory": "2MB", "method": "map-admm", "psf_size": 11, "effort": "quick"}
FLAGS = [part for name, value in OPTIONS.items() for part in (f"--{name.replace('_', '-')}", str(value))]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    frame = scenes.blurred(scenes.photo(), scenes.shake())[0]
    path = tmp_path_factory.mktemp("input") / "in.zarr"
    zarr.create_array(path, data=np.stack([np.roll(frame, 9 * t, 0) for t in range(6)]), chunks=(1, 64, 64))
    return path


@pytest.fixture(scope="module")
def expected(stored):
    return bd.deconvolve(zarr.open(stored)[:], **OPTIONS).image


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **ON_A_FREE_PORT) as made:
        yield made


@pytest.fixture
def not_here(expected, monkeypatch):
    """Only other processes can restore."""
    monkeypatch.setattr(restoration, "restore", None)


def test_the_cluster_gives_the_local_result_from_python_and_the_command(cluster, stored, expected, not_here, tmp_path):
    with Client(cluster):
        result = bd.deconvolve(zarr.open(stored), **OPTIONS)
        np.testing.assert_array_equal(result.image.compute(), expected)
        bd.write(tmp_path / "out.ome.tif", result)
        held = bd.deconvolve(da.from_zarr(stored).persist()[::-1], result.psf, **OPTIONS)
        np.testing.assert_array_equal(held.compute().image, expected[::-1])
    assert main([str(stored), "-o", f"{tmp_path}/out.zarr", "--scheduler", cluster.scheduler_address, *FLAGS]) == 0
    for name in ("out.ome.tif", "out.zarr"):
        np.testing.assert_array_equal(bd.read(tmp_path / name)[0].data, expected)


def test_a_worker_that_is_killed_midway_changes_nothing(cluster, stored, expected, not_here, tmp_path):
    with Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill(report):
            if victims and 2 <= report.tiles_done < report.tiles / 2:
                os.kill(victims.pop(), signal.SIGKILL)

        bd.write(tmp_path / "out.zarr", bd.deconvolve(zarr.open(stored), **OPTIONS), progress=kill)
    assert not victims
    np.testing.assert_array_equal(bd.read(tmp_path / "out.zarr")[0].data, expected)


def test_a_killed_run_is_no_result_and_resumes_to_the_same_one(stored, expected, tmp_path, monkeypatch, capsys):
    output, unfinished = tmp_path / "out.ome.zarr", tmp_path / "out.ome.zarr.unfinished"
    line = [str(stored), "-o", str(output), *FLAGS]
    code = "import sys; from napari_blinddeconv.cli.main import main; main(sys.argv[1:])"
    with subprocess.Popen([sys.executable, "-c", code, *line, "-q"]) as process:
        while len(list(unfinished.glob("run/done/*"))) < 3 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    done = sum(bool(entry.read_text()) for entry in unfinished.glob("run/done/*"))
    assert (output.exists(), "ome" in zarr.open_group(unfinished).attrs) == (False, False)
    with pytest.raises(bd.InputError, match="unfinished run"):
        bd.read(unfinished)
    assert main([*line, "--strength", "2"]) == 1
    assert "other options" in capsys.readouterr().err

    solved, real = [], Restored._solved
    monkeypatch.setattr(Restored, "_solved", lambda *arguments: solved.append(1) or real(*arguments))
    assert main(line) == 0
    assert len(solved) == bd.deconvolve(zarr.open(stored), **OPTIONS).plan.tiles - done
    np.testing.assert_array_equal(bd.read(output)[0].data, expected)
    assert {path.name for path in Path(tmp_path).iterdir()} == {"out.ome.zarr", "out_psf.tif"}


def test_an_unfinished_run_is_not_resumed_with_another_input(small, psf, tmp_path):
    first, second = (
        bd.deconvolve(da.from_array(np.stack([image] * 4)), psf, axes="TYX") for image in (small, small + 1)
    )
    with pytest.raises(ZeroDivisionError):
        bd.write(tmp_path / "out.zarr", first, progress=lambda report: 1 / (1 - report.tiles_done))
    with pytest.raises(bd.InputError, match="another input"):
        bd.write(tmp_path / "out.zarr", second)
    bd.write(tmp_path / "out.zarr", second, overwrite=True)
    np.testing.assert_array_equal(bd.read(tmp_path / "out.zarr")[0].data, second.image)


def test_the_example(cluster, small, tmp_path, monkeypatch):
    expected = bd.deconvolve(small).image
    bd.write(tmp_path / "in.fits", bd.Stack(small))
    monkeypatch.setattr(sys, "argv", ["", f"{tmp_path}/in.fits", f"{tmp_path}/out.zarr", cluster.scheduler_address])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cluster.py"), run_name="__main__")
    np.testing.assert_array_equal(bd.read(tmp_path / "out.zarr")[0].data, expected)


def test_the_checks_of_every_frame_come_back_from_the_workers(cluster, tmp_path):
    wide, scene = bd.gaussian_psf((21, 21), 6), scenes.cells(110)
    frames = np.stack([scenes.counted(scene, wide, seed)[0] for seed in range(10)])
    frames[0] = scenes.counted(scene, bd.gaussian_psf((21, 21), 1.8))[0]
    expected = bd.deconvolve(frames, wide, axes="TYX").warnings
    with Client(cluster):
        computed, written, by_dask = (bd.deconvolve(da.from_array(frames), wide, axes="TYX") for _ in range(3))
        assert (written.doubtful, computed.compute().doubtful, computed.warnings) == (False, True, expected)
        with pytest.warns(UserWarning, match="in frame 0"):
            bd.write(tmp_path / "out.ome.tif", written)
        with pytest.warns(UserWarning, match="in frame 0") as caught:  # noqa: PT031 - the warning travels by itself
            by_dask.image.compute()
            deadline = time.monotonic() + 60
            while not len(caught) and time.monotonic() < deadline:
                time.sleep(0.01)
    assert bd.read(tmp_path / "out.ome.tif")[0].metadata["warnings"] == written.warnings == expected
