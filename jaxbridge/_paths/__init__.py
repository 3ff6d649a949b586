"""Unconditioned paths."""

from .between_ends import one_step_forecasts
from .forward import run_forward
from .simulate import simulate
