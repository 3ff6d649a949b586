"""What is public, and what its docstrings must say."""

import dataclasses
import enum
import inspect
import re
from collections.abc import Iterator
from typing import Any

import jaxbridge
import jaxbridge.numpyro

MODULES = jaxbridge, jaxbridge.models, jaxbridge.observe, jaxbridge.kernels, jaxbridge.plot, jaxbridge.numpyro
_COLON = "has a colon in the first line of its result, where Sphinx would take what precedes it for a type"


def public_objects() -> dict[str, Any]:
    """The functions and classes, by their full names."""
    named = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
    return {name: value for name, value in named.items() if callable(value)}


def public_members(name: str, value: Any) -> dict[str, Any]:
    """A class's methods and properties, less those that the page of a public base has."""
    if not inspect.isclass(value) or name.startswith("jaxbridge.observe."):  # a law's methods are the library's own
        return {}
    members: dict[str, Any] = {}
    for base in value.__mro__:
        if not base.__module__.startswith("jaxbridge") or (base is not value and base in public_objects().values()):
            break
        members = vars(base) | members
    return {
        own: member
        for own, member in members.items()
        if not own.startswith("_") and (inspect.isfunction(member) or isinstance(member, property))
    }


def documented() -> dict[str, Any]:
    """Everything that needs a docstring."""
    objects = public_objects()
    for name, value in public_objects().items():
        objects |= {f"{name}.{own}": member for own, member in public_members(name, value).items()}
    return objects


def faults() -> list[str]:
    return [f"{name} {fault}." for name, value in documented().items() for fault in faults_of(value)]


def faults_of(value: Any) -> Iterator[str]:
    if not value.__doc__:
        yield "has no docstring"
    elif isinstance(value, property):
        if ": " in value.__doc__.splitlines()[0]:
            yield _COLON
    else:
        sections = dict(re.findall(r"(?m)^(\w+):\n((?:    .*\n|\n)+)", inspect.cleandoc(value.__doc__) + "\n"))
        heading, names = _entries(value)
        described = re.findall(r"(?m)^    \**(\w+):", sections.get(heading, ""))
        yield from (f"does not describe {name} under {heading}" for name in names if name not in described)
        if heading == "Args":
            yield from (f"describes {name}, which it does not take" for name in described if name not in names)
            if names and "Raises" not in sections:
                yield "has no Raises"
        returns = inspect.isfunction(value) and value.__annotations__.get("return", "") is not None
        if returns and not {"Returns", "Yields"} & set(sections):
            yield "has no Returns"
        if ": " in sections.get("Returns", "").partition("\n")[0]:
            yield _COLON
        if ">>>" not in sections.get("Example", ""):
            yield "has no Example"


def _entries(value: Any) -> tuple[str, list[str]]:
    """The section that lists its arguments or, for a result, its fields; and their names."""
    if inspect.isclass(value) and "Args:" not in (value.__doc__ or ""):
        if issubclass(value, enum.Enum):
            return "Attributes", list(value.__members__)
        if dataclasses.is_dataclass(value) or issubclass(value, tuple):
            return "Attributes", [name for name in signature_of(value).parameters if not name.startswith("_")]
        if issubclass(value, Exception):
            return "Args", []
    return "Args", list(signature_of(value).parameters)


def signature_of(value: Any) -> inspect.Signature:
    """As a user calls it, without the annotations: the docstring says what each argument takes."""
    constructor = value.__new__ if inspect.isclass(value) and issubclass(value, tuple) else value.__init__
    parameters = inspect.signature(constructor if inspect.isclass(value) else value).parameters.values()
    return inspect.Signature(
        [one.replace(annotation=one.empty) for one in parameters if one.name not in ("self", "_cls")]
    )
