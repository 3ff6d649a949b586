"""Drawing the jobs block by block, on cores and devices. Nothing here names a method."""

from .blocks import pinned
from .running import run_on_cores, run_on_devices
