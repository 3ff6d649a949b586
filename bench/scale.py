"""Memory and speed of jobs written to disk."""

import tempfile

from common import KEY, peak_mebibytes, seconds, show

import jaxbridge as jb

if __name__ == "__main__":
    rows = []
    for count in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            job = {"num_samples": count, "num_steps": 32, "method": "approximate", "progress": False}
            time, _ = seconds(
                lambda job=job, folder=folder: jb.save_bridges(
                    f"{folder}/b.npy", KEY, jb.models.Hyperbolic(), 0, 0, 1, **job
                )
            )
        peak = peak_mebibytes()
        rows.append([f"{count:,}", count * 33 * 4 / 2**20, time, peak, peak / (rows[0][3] if rows else peak)])
    show(
        "Writing bridges of 32 steps to a .npy file",
        ["bridges", "MiB", "s", "peak memory, MiB", "ratio"],
        rows,
    )
