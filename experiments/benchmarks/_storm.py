"""Storm's sound solver, on a file of its own or on one of our models."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import rsmdp


def checker(model: Any, formula: str) -> Callable[[], float]:
    """Return a function that has Storm compute ``formula`` at the start, soundly and to 1e-8."""
    import stormpy

    environment, (query,) = stormpy.Environment(), stormpy.parse_properties(formula)
    solver = environment.solver()
    solver.force_soundness = True
    for method in (solver.min_max(), solver.native()):
        method.precision = type(method.precision)("1/100000000")
    start = model.initial_states[0]
    return lambda: float(
        stormpy.model_checking(model, query, environment=environment).get_value(start)
    )


def total(path: Path, formula: str) -> Callable[[], float]:
    import stormpy

    return checker(stormpy.build_model_from_umb(str(path)), formula)


def long_run(mdp: rsmdp.MDP) -> Callable[[], float]:
    """The best long-run reward of a model that never terminates."""
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.drn")).write_text(_as_drn(mdp))
        return checker(stormpy.build_model_from_drn(str(path)), 'R{"r"}max=? [LRA]')


def _as_drn(mdp: rsmdp.MDP) -> str:
    state, action, after, chance, reward, _ = mdp.to_outcomes()
    first = np.flatnonzero(np.diff(state, prepend=-1) | np.diff(action, prepend=-1))
    lines = [f"\t\t{s} : {p!r}" for s, p in zip(after.tolist(), chance.tolist(), strict=True)]
    start, before = mdp.initial.argmax(), -1
    for k, mean in zip(first, np.add.reduceat(chance * reward, first).tolist(), strict=True):
        heading = f"state {state[k]}{' init' * int(state[k] == start)}\n" * int(state[k] > before)
        lines[k], before = f"{heading}\taction {action[k]} [{mean!r}]\n{lines[k]}", state[k]
    kind = "MDP" if len(first) > mdp.n_states else "DTMC"
    header = f"@type: {kind}\n@parameters\n\n@reward_models\nr\n@nr_states\n{mdp.n_states}"
    return "\n".join([header, f"@nr_choices\n{len(first)}\n@model", *lines, ""])
