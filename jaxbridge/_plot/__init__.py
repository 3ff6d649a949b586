"""Pictures. No numerics of their own."""

from .draws import ORANGE
