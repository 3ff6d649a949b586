"""The table of methods. What one of them draws in doubt, "auto" hands on to the automatic ones after it."""

from ..._runtime import check_choice
from ..._sde import Model, check_reflecting, check_scalar, is_general, reflects
from ..request import Options
from .analytic import Analytic
from .approximate import Approximate
from .bounded_guided import BoundedGuided
from .crossing import Crossing
from .ea1 import EA1
from .guided import Guided
from .interface import AnyBoundaryMethod, Method
from .lattice import LatticeMethod
from .linear import Linear
from .mcwm import MCWM
from .particles import Particles
from .reversal import Reversal
from .tabulated import Tabulated

_SCALAR = Analytic(), Guided(), Crossing(), Tabulated(), LatticeMethod(), EA1(), Approximate(), MCWM()
METHODS: dict[str, Method] = {method.name: method for method in (*_SCALAR, Linear(), Particles(), Reversal())}
# For models without time that absorb or wrap around.
_BOUNDED = {row.name: row for row in (BoundedGuided(), *_SCALAR) if isinstance(row, BoundedGuided | AnyBoundaryMethod)}


def methods_for(model: Model) -> list[Method]:
    methods = METHODS if reflects(model) or is_general(model) else _BOUNDED
    return [method for method in methods.values() if method.is_for(model)]


def method_named(model: Model, name: str) -> Method:
    """Or a ValueError that says why it is for other models."""
    for method in methods_for(model):
        if method.name == name:
            return method
    method, what = METHODS[name], f"method={name!r}"
    if not method.general_models:
        check_scalar(model, what)
    if not method.timed_ends:
        check_reflecting(model, what)
    raise ValueError(f'{what} is for {method.general_models}. Use method="auto".')


def check_method(model: Model, name: str, options: Options) -> None:
    """Refuse an unknown method, one for another kind of model, and options that it would ignore."""
    check_choice("method", name, ("auto", *METHODS))
    if name != "auto":
        method_named(model, name)
    for option, default in Options._field_defaults.items():
        if getattr(options, option) == default or not any(option in method.takes for method in METHODS.values()):
            continue
        if not (takers := [method for method in methods_for(model) if option in method.takes]):
            check_scalar(model, option)
        names = ["auto"] * any(method.automatic for method in takers) + [method.name for method in takers]
        if name not in names:
            raise ValueError(f"{option} has no meaning for method={name!r}. It applies to: {', '.join(names)}.")
