"""The public surface as plain data. To record a release: python tests/surface.py > FIXTURE."""

import argparse
import dataclasses
import inspect
import json
import typing

import kclust_jax as kc
from kclust_jax import monte_carlo
from kclust_jax.cli.arguments import parser

_KINDS = {
    inspect.Parameter.POSITIONAL_OR_KEYWORD: "positional",
    inspect.Parameter.KEYWORD_ONLY: "keyword",
}


def _parameters(function):
    """Each parameter's kind, then its default if it has one."""
    return {
        name: _KINDS.get(one.kind, one.kind.name.lower())
        + ("" if one.default is one.empty else f" = {one.default!r}")
        for name, one in inspect.signature(function).parameters.items()
    }


def _ours(thing):
    return getattr(thing, "__module__", "").startswith("kclust_")


def _classes(hint):
    """Our classes within a type annotation."""
    if inspect.isclass(hint) and _ours(hint):
        yield hint
    for part in typing.get_args(hint):
        yield from _classes(part)


def _describe(name, thing, found):
    """Enter `thing` under `name`, with its members and the classes that it returns."""
    if name in found:
        return
    found[name] = {}
    if inspect.ismodule(thing):
        own = [key for key, one in vars(thing).items() if key[0] != "_" and _ours(one)]
        own = [key for key in own if getattr(thing, key).__module__ == thing.__name__]
        for key in getattr(thing, "__all__", own):
            _describe(f"{name}.{key}", getattr(thing, key), found)
    elif inspect.isclass(thing):
        if not issubclass(thing, Exception):
            found[name] = _parameters(thing)
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        for key in sorted({*dir(thing), *(field.name for field in fields)}):
            member = getattr(thing, key, None)
            if key[0] != "_" and (_ours(member) or not callable(member)):
                _describe(f"{name}.{key}", member, found)
    elif callable(thing):
        found[name] = _parameters(thing)
        for result in _classes(inspect.signature(thing).return_annotation):
            public = result.__name__ in kc.__all__
            _describe(f"kc.{result.__name__}" if public else f"{name}()", result, found)


def python_names():
    """For each public name, its parameters in order."""
    found = {}
    for name, thing in {"kc": kc, "kc.plot": kc.plot, "guarantee": monte_carlo.guarantee}.items():
        _describe(name, thing, found)
    return dict(sorted(found.items()))


def flags():
    """For each flag of each command, how many values it takes, its default and its choices."""
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}": [action.nargs, action.default, list(action.choices or ())]
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.metavar]
    }


if __name__ == "__main__":
    parts = []
    for part, entries in {"python": python_names(), "flags": flags()}.items():
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(entries[key])}" for key in entries)
        parts.append(f' "{part}": {{\n{lines}\n }}')
    print("{\n" + ",\n".join(parts) + "\n}")
