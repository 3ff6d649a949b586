"""Unconditioned paths."""

from .simulate import run_forward, simulate
