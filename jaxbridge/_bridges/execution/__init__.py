"""Drawing the jobs block by block, on cores and devices. Nothing here names a method."""

from .cores import run_on_cores
from .programs import run_on_devices
from .slots import bytes_needed
