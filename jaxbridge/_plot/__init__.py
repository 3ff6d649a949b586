"""Pictures. No numerics of their own."""

from .draws import ORANGE, component_place
from .hidden import hidden_path
from .series import by_series
