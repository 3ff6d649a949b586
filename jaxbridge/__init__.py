from . import models
from ._bridges.sampling import sample_bridges, plan_bridges
from ._bridges.status import Status
from ._numerics.checks import AccuracyWarning
from ._paths.simulate import simulate
from .models._diffusion import Diffusion
