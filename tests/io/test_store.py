import errno
import json
import os
import runpy
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest

import jaxbridge as jb
from jaxbridge._io.array_files import ArrayFile

from cases import REFERENCE

BROWNIAN_FORMS = jb.models.Brownian().closed_forms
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
from jaxbridge._io.array_files import ArrayFile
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


def interrupted(path, monkeypatch, model=MODEL, **options):
    """Leave a store with five of its eight chunks."""
    write, calls = ArrayFile.write, iter(range(10, -1, -1))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ArrayFile, "write", lambda *inputs: 1 / next(calls) and write(*inputs))
        jb.save_bridges(path, KEY, model, **JOB, **options)


def zeroed(file, first, count):
    with file.open("r+b") as opened:
        opened.seek(first)
        opened.write(bytes(count))


DAMAGES = {
    "zeros.npy": lambda path: zeroed(path, 128 + 400, 8),
    "truncated.npy": lambda path: os.truncate(path, 700),
    "gone.npy": lambda path: path.unlink(),
    "status.npy": lambda path: next(path.parent.glob("*.meta/status*")).write_bytes(bytes(128) + b"\x07" * 50),
    "unsynced.zarr": lambda path: (path / "c/0/1/0").unlink(),
    "truncated.zarr": lambda path: os.truncate(path / "c/0/2/0", 10),
    "metadata.zarr": lambda path: (path / "zarr.json").write_text(""),
}


@pytest.mark.parametrize("name", DAMAGES)
def test_data_that_were_lost_under_their_markers_are_drawn_again(tmp_path, monkeypatch, name):
    (tmp_path / "whole").mkdir()
    whole, path = jb.save_bridges(tmp_path / "whole" / name, KEY, MODEL, **JOB), tmp_path / name
    interrupted(path, monkeypatch)
    DAMAGES[name](path.with_name(name + ".partial"))
    stored = jb.save_bridges(path, KEY, MODEL, **JOB)
    assert np.array_equal(stored.paths[:], whole.paths[:]) and not stored.status[:].any()
    jb.load_bridges(path, verify=True)


@pytest.mark.parametrize("name", ["zeros.npy", "unsynced.zarr"])
def test_a_complete_store_that_lost_data_says_so_and_can_be_mended(tmp_path, name):
    path = tmp_path / name
    paths = np.array(jb.save_bridges(path, KEY, MODEL, **JOB).paths[:])
    DAMAGES[name](path)
    with pytest.warns(jb.AccuracyWarning, match="1 chunks fail.*force_resume"):
        jb.load_bridges(path)
    with pytest.raises(ValueError, match="chunk 1"):
        jb.load_bridges(path, verify=True)
    np.testing.assert_array_equal(jb.save_bridges(path, KEY, MODEL, **JOB, force_resume=True).paths[:], paths)


def test_a_folder_of_other_files_is_never_wiped(tmp_path):
    path, notes = tmp_path / "paths.npy", tmp_path / "paths.npy.meta" / "notes.txt"
    notes.parent.mkdir()
    notes.write_text("precious")
    with pytest.raises(FileExistsError, match="paths.npy.meta exists"):
        jb.save_bridges(path, KEY, MODEL, **JOB)
    jb.save_bridges(path, KEY, MODEL, **JOB, overwrite=True, weighted=True)
    path.rename(tmp_path / "moved.npy")
    with pytest.raises(FileExistsError, match="paths.npy.meta exists"):
        jb.save_bridges(path, KEY, MODEL, **JOB)
    jb.save_bridges(path, KEY, MODEL, **JOB, overwrite=True)
    assert notes.read_text() == "precious"
    assert sorted(file.name for file in notes.parent.iterdir()) == ["job.json", "notes.txt", "status.npy"]
    (tmp_path / "other.npy.partial").write_text("precious")
    with pytest.raises(FileExistsError, match="partial exists"):
        jb.save_bridges(tmp_path / "other.npy", KEY, MODEL, **JOB)


@pytest.mark.parametrize(
    "changed", [{"device": "Tesla T4", "backend": "gpu"}, {"jax": "0.1", "jaxlib": "0.1"}], ids=str
)
def test_a_store_from_another_device_or_jax_is_finished_on_request(tmp_path, monkeypatch, changed):
    def brownian(sigma):
        return jb.Diffusion(lambda x, p: 0.0, lambda x, p: sigma, {"sigma": 1.0}, closed_forms=BROWNIAN_FORMS)

    path, record, model = tmp_path / "paths.npy", tmp_path / "paths.npy.meta" / "job.json", brownian(1.0)
    interrupted(path, monkeypatch, model)
    content = json.loads(record.read_text())
    software = content["job"]["software"]
    assert software["jaxlib"] == jaxlib.__version__ and software["device"] == jax.devices()[0].device_kind
    software |= changed
    content["job"]["model"]["digest"] = "as another JAX prints it"
    record.write_text(json.dumps(content))
    with pytest.raises(FileExistsError, match="force_resume"):
        jb.save_bridges(path, KEY, model, **JOB)
    with pytest.raises(FileExistsError, match="another model"):
        jb.save_bridges(path, KEY, brownian(2.0), **JOB, force_resume=True)
    write, written = ArrayFile.write, []
    monkeypatch.setattr(ArrayFile, "write", lambda *inputs: written.append(1) or write(*inputs))
    stored = jb.save_bridges(path, KEY, model, **JOB, force_resume=True)
    assert len(written) == 2 * 3 and stored.metadata["earlier_software"] == [software]
    assert len(np.unique(stored.paths[..., 4])) == 80


@pytest.mark.oldest
def test_an_unfinished_store_without_checksums_keeps_its_sound_chunks(tmp_path):
    """jaxbridge 0.2.0 wrote five chunks of `JOB` there, under another key than the one that its record names."""
    shutil.copytree(REFERENCE / "stored" / "unfinished_v1", tmp_path, dirs_exist_ok=True)
    path, draft = tmp_path / "paths.npy", tmp_path / "paths.npy.partial"
    old = np.fromfile(draft, np.float32, offset=128).reshape(50, 9)
    zeroed(draft, 128 + 12 * 36, 36)
    with pytest.raises(FileExistsError, match="0.2.0.*force_resume"):
        jb.save_bridges(path, KEY, MODEL, **JOB)
    rows = np.reshape(jb.save_bridges(path, KEY, MODEL, **JOB, force_resume=True).paths, (80, 9))
    assert (rows[:50] == old).all(1).tolist() == [True] * 10 + [False] * 10 + [True] * 30
    assert (rows[:, -1] == 1).all()
    jb.load_bridges(path, verify=True)


def launch(folder, *arguments, devices=1):
    folder.mkdir(exist_ok=True)
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": str(WORKER.parents[2]),
    }
    return subprocess.Popen([sys.executable, WORKER, folder, *map(str, arguments)], env=environment)


@pytest.mark.parametrize(
    ("layout", "method"),
    [("devices", "analytic"), pytest.param("processes", "guided", marks=pytest.mark.long)],
)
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
    # Two hosts that write one file lose each other's bytes on NFS.
    assert [file.name for file in shared.glob("writer-*")] == ["writer-0"]
    # A fit stops within a hundredth of a standard error, the least of which is 0.02.
    for result, tolerance in (("sharded.npy", 1e-5), ("weights.npy", 1e-5), ("estimates.npy", 2e-4)):
        np.testing.assert_allclose(np.load(shared / result), np.load(alone / result), atol=tolerance)


@pytest.mark.parametrize("refused", [["unlink"], ["unlink", "replace"]])
@pytest.mark.parametrize("name", ["paths.npy", "status.npy"])
def test_a_store_that_is_still_mapped_is_replaced_or_left_whole(tmp_path, monkeypatch, name, refused):
    """As on Windows, where such a file can be neither removed nor, as a rule, renamed."""
    old = np.array(jb.save_bridges(path := tmp_path / "paths.npy", KEY, MODEL, **JOB).paths)
    mapped = next(tmp_path.rglob(name)).stat().st_ino

    def refusing(action):
        def act(file, *inputs, **options):
            if file.exists() and file.stat().st_ino == mapped:
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return action(file, *inputs, **options)

        return act

    for action in refused:
        monkeypatch.setattr(Path, action, refusing(getattr(Path, action)))
    if "replace" in refused:
        with pytest.raises(PermissionError, match="left as it was"):
            jb.save_bridges(path, jax.random.key(1), MODEL, overwrite=True, **JOB)
    else:
        jb.save_bridges(path, jax.random.key(1), MODEL, overwrite=True, **JOB)
    assert np.array_equal(jb.load_bridges(path, verify=True).paths, old) == ("replace" in refused)
    monkeypatch.undo()
    jb.save_bridges(path, KEY, MODEL, overwrite=True, **JOB)
    assert not list(tmp_path.rglob("*.old"))
