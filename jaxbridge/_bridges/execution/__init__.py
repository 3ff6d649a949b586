"""Drawing the jobs block by block, on cores and devices. Nothing here names a method."""

from .running import bytes_needed, run_on_cores, run_on_devices
