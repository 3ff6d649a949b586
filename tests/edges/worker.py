"""One process of a job, for `test_store.py`: FOLDER METHOD [PORT PROCESS]."""

import functools
import sys
from pathlib import Path

import jax
import numpy as np
from jaxlib import _jax

import jaxbridge as jb
from jaxbridge._inference.expectation import evaluate


def work(folder, method):
    key, model, devices = jax.random.key(0), jb.models.OrnsteinUhlenbeck(), jax.devices()
    ends, options = (0, np.linspace(0, 1, 8), 0.5), {"num_samples": 512, "num_steps": 2000, "method": method}
    jb.save_bridges(folder / "stored.npy", key, model, *ends, chunk_size=1024, devices=devices, **options)
    bridges = jb.sample_bridges(key, model, *ends, devices=devices, **options)
    expectation = jb.e_step(key, model, np.arange(1200) / 8, np.sin(np.arange(1200)), num_samples=16, devices=devices)
    weights = evaluate(expectation, model.params).log_weights
    if jax.process_index() == 0:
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
    work(Path(sys.argv[1]), sys.argv[2])
