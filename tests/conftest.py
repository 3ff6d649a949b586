from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

MAPS, MOST_MAPS = Path("/proc/self/maps"), 45_000


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled kernel takes memory maps. Linux allows a process 65,530, and XLA crashes beyond that."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
