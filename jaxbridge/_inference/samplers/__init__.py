"""The ways to draw from a posterior, one file each. They share an `interface`, and one `driver` sets them up."""

from .driver import SAMPLERS, run_chains, sampler_for
from .interface import ChainOptions
