"""Drawing the jobs block by block, on cores and devices. Nothing here names a method."""

from .host import run_from_host, suits_host
from .programs import run_on_devices
from .slots import bytes_needed
