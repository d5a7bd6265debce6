"""Notes on a question whose answer may not be the one that the user has in mind."""

import argparse

import numpy as np

from rsmdp._core import Graph, internals
from rsmdp.cli._messages import complain
from rsmdp.io import can_idle
from rsmdp.model import MDP, AnyModel, restarting, table_of


def note_surprises(model: AnyModel, args: argparse.Namespace) -> None:
    """Print what applies to this model under the flags of ``rsmdp solve``."""
    if args.target and args.reward and args.total and can_idle(model):
        complain(
            "note: a policy can avoid the target for ever at no cost. It is worth the rewards that "
            "it collects, where PRISM and Storm count it as infinite"
        )
    is_long_run = args.discount is None and args.horizon is None and not args.total
    if is_long_run and args.limit and isinstance(model, MDP):
        for name in _costs_that_stop(model, [name for name, _ in args.limit]):
            complain(
                f"note: no policy pays {name!r} for ever, so in the long run its average is 0. To "
                "limit its sum, or the chance of a label, add --total or --horizon"
            )


def _costs_that_stop(mdp: MDP, names: list[str]) -> list[str]:
    """Return the costs among these that are paid somewhere, but in no end component."""
    table = table_of(mdp)
    closed, _ = restarting(table, mdp.initial, shared=True)
    _, recurs = Graph(closed).end_components(np.ones(closed.n_rows, bool))
    can_recur = np.repeat(recurs[: table.n_rows], np.diff(table.row_ptr))
    costs = internals(mdp).costs
    paid = [name for name in names if name in costs and costs[name].any()]
    return [name for name in paid if not costs[name][can_recur].any()]
