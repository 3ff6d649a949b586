"""One process of a job, for `test_store.py`: FOLDER METHOD [PORT PROCESS]."""

import functools
import os
import sys
from pathlib import Path

import jax
import numpy as np
from jaxlib import _jax
from scipy import signal

import jaxbridge as jb
from jaxbridge._inference.em import expectation

TIMES = np.arange(1200) / 8
VALUES = signal.lfilter([0.3], [1, -0.9], np.random.default_rng(0).standard_normal(1200))


def audit_writes(folder):
    def listen(event, inputs):
        if event == "open" and str(inputs[0]).endswith(".npy.partial") and inputs[2] & (os.O_WRONLY | os.O_RDWR):
            (folder / f"writer-{jax.process_index()}").touch()

    sys.addaudithook(listen)


def use_the_second_device():
    key, model, chosen = jax.random.key(0), jb.models.OrnsteinUhlenbeck(), jax.devices()[1:2]

    def draw(key):
        return jb.sample_bridges(key, model, 0, 1, 1, num_samples=8, num_steps=4, devices=chosen).paths

    assert draw(key).devices() == jax.jit(draw)(key).devices() == set(chosen)


def disturb_sums():
    """As a GPU's scatter-adds would, but by enough to show. Only the first process's sums may count."""
    total_of, factor = expectation.total_of, 1 + 0.5 * jax.process_index()
    expectation.total_of = lambda trees: jax.tree.map(lambda leaf: factor * leaf, total_of(trees))


def work(folder, method):
    key, model, devices = jax.random.key(0), jb.models.OrnsteinUhlenbeck(), jax.devices()
    ends, options = (0, np.linspace(0, 1, 8), 0.5), {"num_samples": 512, "num_steps": 2000, "method": method}
    jb.save_bridges(folder / "stored.npy", key, model, *ends, chunk_size=1024, devices=devices, **options)
    bridges = jb.sample_bridges(key, model, *ends, devices=devices, **options)
    drawn = jb.e_step(key, model, TIMES, VALUES, num_samples=16, devices=devices)
    weights = expectation.evaluate(drawn, model.params).log_weights
    fit = jb.fit(key, model, TIMES, VALUES, fixed=["mu"], linear=["theta"], devices=devices)
    estimates = list(fit.params.values())
    if method == "guided":  # the slower of the two runs
        spliced = jb.e_step(key, fit.model, TIMES[:300], VALUES[:300], method="crossing", devices=devices)
        estimates += jb.m_step(spliced, fixed=["mu"]).params.values()
    if jax.process_index() == jax.process_count() - 1:
        np.save(folder / "estimates.npy", estimates)
        np.save(folder / "sharded.npy", bridges.paths)
        np.save(folder / "weights.npy", weights)


if __name__ == "__main__":
    if len(sys.argv) > 3:
        address = f"127.0.0.1:{sys.argv[3]}"
        # Left alone, gloo listens on the address of the host's name.
        _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
        jax.distributed.initialize(
            address, 2, int(sys.argv[4]), coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
        disturb_sums()
    else:
        use_the_second_device()
    audit_writes(Path(sys.argv[1]))
    work(Path(sys.argv[1]), sys.argv[2])
