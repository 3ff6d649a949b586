"""Unconditioned paths."""

from .forward import run_forward
from .simulate import simulate
