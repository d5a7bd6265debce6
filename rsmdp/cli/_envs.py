"""``rsmdp envs``: list the environments that can be solved."""

import argparse
import inspect
import shutil
import textwrap
from typing import Any

from rsmdp.cli._options import find_environment

_TOY_TEXT = ("FrozenLake", "CliffWalking", "Taxi")


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "envs",
        help="list the environments and their arguments",
        description="List the environments, with the defaults that --arg NAME=VALUE changes.",
    )
    parser.add_argument("id", nargs="?", metavar="ID", help="describe this environment in full")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    import gymnasium

    import rsmdp_envs
    from rsmdp.io._reports import json_text

    entries = {name: entry._asdict() for name, entry in rsmdp_envs.catalogue().items()}
    details = ""
    if args.id is not None:
        name = find_environment(args.id)
        if name in entries:
            details = (inspect.getdoc(_creator(name)) or "").partition("\n")[2]
        entries = {name: entries.get(name) or _foreign_entry(name)}
    if args.json:
        print(json_text(entries))
        return
    for name, entry in entries.items():
        defaults = [f"{key}={value}".replace(" ", "") for key, value in entry["parameters"].items()]
        print(name, _indented(entry["summary"]), _indented("  ".join(defaults)), sep="\n")
    if args.id is None:
        others = [spec.id for spec in gymnasium.registry.values() if _is_toy_text(spec)]
        print("\nFrom Gymnasium", _indented("  ".join(others)), sep="\n")
        details = "\nMore about one: rsmdp envs ID. Solve it: rsmdp solve ID --arg NAME=VALUE"
    if details:
        print(details)


def _is_toy_text(spec: Any) -> bool:
    return spec.namespace is None and spec.name.startswith(_TOY_TEXT)


def _creator(name: str) -> Any:
    import gymnasium
    from gymnasium.envs.registration import load_env_creator

    try:
        point = gymnasium.spec(name).entry_point
        return load_env_creator(point) if isinstance(point, str) else point
    except gymnasium.error.Error as error:
        raise ValueError(f"cannot describe {name}: {error}") from None


def _foreign_entry(name: str) -> dict[str, Any]:
    import gymnasium

    parameters = {
        each.name: each.default
        for each in inspect.signature(_creator(name)).parameters.values()
        if each.default is not each.empty and each.name != "render_mode"
    }
    return {
        "summary": "From Gymnasium, whose documentation describes it.",
        "parameters": parameters | gymnasium.spec(name).kwargs,
    }


def _indented(text: str) -> str:
    width = min(max(shutil.get_terminal_size().columns, 40), 100)
    return textwrap.indent(textwrap.fill(text, width - 4, break_on_hyphens=False), "    ")
