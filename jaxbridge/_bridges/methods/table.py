"""The table of methods. "auto" tries the automatic ones in this order, so the last of those must serve any interval."""

from ..._runtime import check_choice
from ..request import Options
from .analytic import Analytic
from .approximate import Approximate
from .crossing import Crossing
from .ea1 import EA1
from .guided import Guided
from .interface import Method
from .lattice import LatticeMethod
from .mcwm import MCWM

METHODS: dict[str, Method] = {
    method.name: method for method in (Analytic(), Guided(), Crossing(), LatticeMethod(), EA1(), Approximate(), MCWM())
}


def check_method(name: str, options: Options) -> None:
    """Refuse an unknown method, and options that it would ignore."""
    check_choice("method", name, ("auto", *METHODS))
    for option, default in Options._field_defaults.items():
        takers = [method for method in METHODS.values() if option in method.takes]
        names = ["auto"] * any(method.automatic for method in takers) + [method.name for method in takers]
        if takers and getattr(options, option) != default and name not in names:
            raise ValueError(f"{option} has no meaning for method={name!r}. It applies to: {', '.join(names)}.")
