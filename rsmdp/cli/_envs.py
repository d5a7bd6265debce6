"""``rsmdp envs``: list the environments that can be solved."""

import argparse
import inspect
import shutil
import textwrap
from typing import TYPE_CHECKING

from rsmdp.cli._environment import environment_class, environment_defaults, find_environment
from rsmdp.cli._parser import Commands

if TYPE_CHECKING:
    from rsmdp_envs import CatalogueEntry

_TOY_TEXT = ("FrozenLake", "CliffWalking", "Taxi")


def add_command(commands: Commands) -> None:
    parser = commands.add_parser(
        "envs",
        help="list the environments and their arguments",
        description="List the environments, with the defaults that --arg NAME=VALUE changes.",
    )
    parser.add_argument("id", nargs="?", metavar="ID", help="describe this environment in full")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from rsmdp.io import json_text
    from rsmdp_envs import catalogue

    if args.id is None:
        entries = catalogue()
        details = _other_environments()
    else:
        name = find_environment(args.id)
        entry, details = _described(name)
        entries = {name: entry}

    if args.json:
        print(json_text({name: entry._asdict() for name, entry in entries.items()}))
        return
    for name, entry in entries.items():
        defaults = [f"{key}={value}".replace(" ", "") for key, value in entry.parameters.items()]
        print(name, _indented(entry.summary), _indented("  ".join(defaults)), sep="\n")
    if details:
        print(details)


def _described(name: str) -> "tuple[CatalogueEntry, str]":
    """Return the entry of a registered environment, and its full description if it is ours."""
    from rsmdp_envs import CatalogueEntry, catalogue

    entries = catalogue()
    if name not in entries:
        summary = "From Gymnasium, whose documentation describes it."
        return CatalogueEntry(summary, environment_defaults(name)), ""
    docstring = inspect.getdoc(environment_class(name)) or ""
    _, _, details = docstring.partition("\n")
    return entries[name], details.replace("``", "").replace("## ", "")


def _other_environments() -> str:
    """Return the end of the listing: Gymnasium's own models, and what to do next."""
    import gymnasium

    ids = [
        spec.id
        for spec in gymnasium.registry.values()
        if spec.namespace is None and spec.name.startswith(_TOY_TEXT)
    ]
    advice = "More about one: rsmdp envs ID. Solve it: rsmdp solve ID --arg NAME=VALUE"
    return "\n".join(["", "From Gymnasium", _indented("  ".join(ids)), "", advice])


def _indented(text: str) -> str:
    width = min(max(shutil.get_terminal_size().columns, 40), 100)
    return textwrap.indent(textwrap.fill(text, width - 4, break_on_hyphens=False), "    ")
