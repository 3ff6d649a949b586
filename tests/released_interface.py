"""Describe the public interface.

At a release: python tests/released_interface.py > tests/reference/interface/X.Y.Z.json
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import re
import runpy
import sys

import jaxbridge as jb


def parameters(function):
    """[name, kind, default] for each public parameter."""

    def default(value):
        return None if value is inspect.Parameter.empty else "a function" if callable(value) else repr(value)

    own = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in own if not p.name.startswith("_")]


def members(name, thing):
    if isinstance(thing, enum.EnumType):
        yield from ((f"{name}.{member.name}", int(member)) for member in thing)
        return
    is_function = inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, Warning))
    yield name, parameters(thing) if is_function else None
    if inspect.isclass(thing) and not issubclass(thing, Warning):
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        for member in sorted({*dir(thing), *fields} - set(dir(tuple))):
            if not member.startswith("_"):
                found = getattr(thing, member, None)
                yield f"{name}.{member}", parameters(found) if inspect.isfunction(found) else None


def flags(command):
    arguments, sys.argv = sys.argv, ["jaxbridge", command, "--help"]
    try:
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            runpy.run_module("jaxbridge", run_name="__main__")
    finally:
        sys.argv = arguments
    return sorted(set(re.findall(r"^  (--[a-z-]+)", text.getvalue(), re.MULTILINE)))


def describe():
    found = {}
    for module in (jb, jb.models, jb.kernels, jb.plot):
        for name in module.__all__:
            found.update(members(f"{module.__name__}.{name}", getattr(module, name)))
    return found | {f"jaxbridge {name} {flag}": None for name in ("demo", "sample", "fit") for flag in flags(name)}


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in describe().items()) + "\n}")
