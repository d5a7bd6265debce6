"""Describe the public interface of the installed rsmdp as plain data.

``python -m tests.released.interface FILE`` records it. Do that once for each release, into a new
file beside this one; a record is never written again.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path
from unittest import mock

import gymnasium

import rsmdp
import rsmdp_envs
from rsmdp.cli import main


def parameters(function):
    """Each parameter as ``name kind``, followed by ``=default`` if it has one."""
    return [
        f"{each.name} {each.kind.name.lower()}"
        + ("" if each.default is each.empty else f"={each.default!r}")
        for each in inspect.signature(function).parameters.values()
    ]


def is_ours(owner):
    return getattr(owner, "__module__", "").startswith("rsmdp")


def members(kind):
    """The public methods of a class with their parameters, and its other attributes with None."""
    names = {name for base in kind.__mro__ if is_ours(base) for name in vars(base)}
    names |= {field.name for field in getattr(kind, "__dataclass_fields__", {}).values()}
    found = {}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(kind, name, None)
        found[name] = parameters(member) if inspect.isroutine(member) and is_ours(member) else None
    if dataclasses.is_dataclass(kind) or is_ours(kind.__init__) or hasattr(kind, "_fields"):
        found["__init__"] = parameters(kind)
    return found


def describe(thing):
    if inspect.isclass(thing):
        return members(thing)
    return {"__call__": parameters(thing)} if callable(thing) else {}


def flags():
    """The option strings of each subcommand."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        main([])
    parser = parse.call_args.args[0]
    (commands,) = (
        each.choices for each in vars(parser)["_actions"] if isinstance(each.choices, dict)
    )
    parsers = {"rsmdp": parser, **commands}
    return {name: sorted(vars(each)["_option_string_actions"]) for name, each in parsers.items()}


def interface():
    inner = (module.name for module in pkgutil.walk_packages(rsmdp.__path__, "rsmdp."))
    modules = [importlib.import_module(name) for name in inner if "._" not in name]
    # A package without __all__ only serves the other packages.
    public = [module for module in modules if hasattr(module, "__all__")]
    exports, objects = {}, {}
    for module in (rsmdp, *public, rsmdp_envs):
        exports[module.__name__] = sorted(module.__all__)
        for name in module.__all__:
            thing = getattr(module, name)
            if not any(thing is other for other in objects.values()):
                objects[f"{module.__name__}.{name}"] = thing
    return {
        "exports": exports,
        "signatures": {name: describe(thing) for name, thing in objects.items()},
        "flags": flags(),
        "environments": sorted(name for name in gymnasium.registry if name.startswith("rsmdp/")),
    }


if __name__ == "__main__":
    sections = (
        f' "{title}": '
        + (
            json.dumps(section)
            if isinstance(section, list)
            else "{\n"
            + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in section.items())
            + "\n }"
        )
        for title, section in interface().items()
    )
    with Path(sys.argv[1]).open("x") as file:
        file.write("{\n" + ",\n".join(sections) + "\n}\n")
