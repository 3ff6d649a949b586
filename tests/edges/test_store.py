import errno
import json
import os
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbridge as jb
from jaxbridge._edges.array_files import ArrayFile

KEY, MODEL = jax.random.key(0), jb.models.OrnsteinUhlenbeck()
JOB = {"start": [0, 1], "end": 1, "duration": 1, "num_samples": 40, "num_steps": 8, "chunk_size": 10}
WORKER = Path(__file__).with_name("worker.py")


def contents(path):
    return [file.read_bytes() for file in ([path] if path.is_file() else sorted(path.rglob("*"))) if file.is_file()]


@pytest.mark.oldest
@pytest.mark.parametrize("suffix", [".npy", ".zarr"])
def test_a_full_disk_resumes_to_the_same_bytes(tmp_path, monkeypatch, suffix):
    whole, broken = tmp_path / f"whole{suffix}", tmp_path / f"broken{suffix}"
    stored = jb.save_bridges(whole, KEY, MODEL, **JOB)
    for chunk in jb.stream_bridges(KEY, MODEL, **JOB):
        np.testing.assert_array_equal(stored.paths[chunk.intervals, chunk.samples], chunk.bridges.paths)
    assert len(np.unique(stored.paths[:][..., 4])) == 80 and stored.times.shape == (2, 9)
    assert stored.metadata["version"] == 1 and stored.metadata["job"]["model"]["name"] == "OrnsteinUhlenbeck"

    write, written = ArrayFile.write, []

    def fill_up(file, intervals, samples, values):
        written.append(samples)
        write(file, intervals, samples, values * (len(written) != 7))
        if len(written) == 7:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(ArrayFile, "write", fill_up)
    with pytest.raises(OSError, match="resume"):
        jb.save_bridges(broken, KEY, MODEL, **JOB)
    assert not broken.exists()
    with pytest.raises(ValueError, match="incomplete"):
        jb.load_bridges(broken)
    with pytest.raises(FileExistsError, match="another model"):
        jb.save_bridges(broken, KEY, MODEL.with_params(theta=2), **JOB)
    jb.save_bridges(broken, KEY, MODEL, **JOB)
    assert contents(broken) == contents(whole) and len(written) == 7 + 2 * 5


@pytest.mark.long
def test_a_killed_job_resumes_to_the_same_bytes(tmp_path):
    script = f"""
import os, signal, sys, jax, jaxbridge as jb
from jaxbridge._edges.array_files import ArrayFile
write, calls = ArrayFile.write, iter(range(7, -1, -1))
ArrayFile.write = lambda *inputs: write(*inputs) if next(calls) else os.kill(os.getpid(), signal.SIGKILL)
jb.save_bridges(sys.argv[1], jax.random.key(0), jb.models.OrnsteinUhlenbeck(), **{JOB}, method="crossing")
"""
    whole, killed = tmp_path / "whole.npy", tmp_path / "killed.npy"
    environment = os.environ | {"PYTHONPATH": str(WORKER.parents[2])}
    assert subprocess.run([sys.executable, "-c", script, killed], env=environment).returncode == -signal.SIGKILL
    with pytest.raises(ValueError, match="incomplete"):
        jb.load_bridges(killed)
    for path in (whole, killed):
        jb.save_bridges(path, KEY, MODEL, **JOB, method="crossing")
    assert contents(killed) == contents(whole)


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "paths.npy"
    path.write_text("precious")
    with pytest.raises(FileExistsError):
        jb.save_bridges(path, KEY, MODEL, **JOB)
    with pytest.raises(ValueError, match="method"):
        jb.save_bridges(path, KEY, MODEL, **JOB, overwrite=True, method="typo")
    assert path.read_text() == "precious"
    jb.save_bridges(path, KEY, MODEL, **JOB, overwrite=True)
    assert np.load(path).shape == (2, 40, 9)
    record = tmp_path / "paths.npy.meta" / "job.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": 2}))
    with pytest.raises(ValueError, match="newer"):
        jb.load_bridges(path)


def launch(folder, *arguments, devices=1):
    folder.mkdir(exist_ok=True)
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": str(WORKER.parents[2]),
    }
    return subprocess.Popen([sys.executable, WORKER, folder, *map(str, arguments)], env=environment)


@pytest.mark.long
@pytest.mark.parametrize("layout", ["processes", "devices"])
@pytest.mark.parametrize("method", ["analytic", "guided"])
def test_devices_and_processes_change_nothing(tmp_path, layout, method):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    alone, shared = tmp_path / "alone", tmp_path / "shared"
    places = [(port, 0), (port, 1)] if layout == "processes" else [()]
    workers = [launch(shared, method, *place, devices=4 - len(places)) for place in places]
    try:
        alone.mkdir()
        runpy.run_path(str(WORKER))["work"](alone, method)
        assert not any(worker.wait(400) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
    assert contents(shared / "stored.npy") == contents(alone / "stored.npy")
    for result in ("sharded.npy", "weights.npy"):
        np.testing.assert_allclose(np.load(shared / result), np.load(alone / result), atol=1e-5)
