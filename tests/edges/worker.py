"""One process of a job, for `test_store.py`: FOLDER [PORT PROCESS]."""

import functools
import sys
from pathlib import Path

import jax
import numpy as np
from jaxlib import _jax

import jaxbridge as jb
from jaxbridge._inference.expectation import evaluate

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[2]}"
        # Left alone, gloo listens on the address of the host's name.
        _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[3]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    key, model, devices = jax.random.key(0), jb.models.Hyperbolic(), jax.devices()
    options = {"num_samples": 64, "num_steps": 8, "method": "guided"}
    jb.save_bridges(
        folder / "stored.npy",
        key,
        model,
        0,
        np.linspace(0, 1, 40),
        0.5,
        chunk_size=512,
        devices=devices,
        **options,
    )
    bridges = jb.sample_bridges(key, model, 0, np.linspace(0, 1, 40), 0.5, devices=devices, **options)
    expectation = jb.e_step(key, model, np.arange(1200) / 8, np.sin(np.arange(1200)), num_samples=16, devices=devices)
    weights = evaluate(expectation, model.params).log_weights
    if jax.process_index() == 0:
        np.save(folder / "sharded.npy", bridges.paths)
        np.save(folder / "weights.npy", weights)
