"""Storm's sound solver, on a file of its own or on one of our models."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import rsmdp


def checker(model: Any, formula: str, **options: Any) -> Callable[[], float]:
    """Return a function that has Storm compute ``formula`` at the start, to 1e-8.

    That is sound, unless there are the ``options`` of an interval model, for which Storm has no
    sound method.
    """
    import stormpy

    environment, (query,) = stormpy.Environment(), stormpy.parse_properties(formula)
    solver = environment.solver()
    solver.force_soundness = not options
    for method in (solver.min_max(), solver.native()):
        method.precision = type(method.precision)("1/100000000")
    if options:  # It would turn to this anyway, and say so on every call.
        solver.min_max().method = type(solver.min_max().method).VALUE_ITERATION
    start = model.initial_states[0]
    return lambda: float(
        stormpy.model_checking(model, query, environment=environment, **options).get_value(start)
    )


def total(path: Path, formula: str) -> Callable[[], float]:
    import stormpy

    return checker(stormpy.build_model_from_umb(str(path)), formula)


def long_run(mdp: rsmdp.MDP) -> Callable[[], float]:
    """The best long-run reward of a model that never terminates."""
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.drn")
        path.write_text(_as_drn(mdp))
        return checker(stormpy.build_model_from_drn(str(path)), 'R{"r"}max=? [LRA]')


def within_intervals(mdp: rsmdp.MDP) -> Callable[[], float]:
    """The best chance, against nature, of an outcome that pays. Those must end the process."""
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.drn")
        path.write_text(_intervals_as_drn(mdp))
        model = stormpy.build_model_from_drn[stormpy.Interval](str(path))
    mode = stormpy.UncertaintyResolutionMode.ROBUST
    return checker(model, 'Pmax=? [F "target"]', uncertainty_resolution_mode=mode)


def _state_line(state: int, start: int) -> str:
    return f"state {state} init" if state == start else f"state {state}"


def _intervals_as_drn(mdp: rsmdp.MDP) -> str:
    """Add two absorbing states: the end without a reward, and the target."""
    outcomes, sets, size = mdp.to_outcomes(), mdp.ambiguity, mdp.n_states
    assert isinstance(sets, rsmdp.Intervals)
    after = np.where(outcomes.terminated, size + (outcomes.reward > 0), outcomes.next_state)
    moves = np.column_stack([outcomes.state, outcomes.action, after])
    keys, place = np.unique(moves, axis=0, return_inverse=True)
    lower, upper = (
        np.bincount(place.ravel(), np.asarray(bound)).clip(max=1).tolist()
        for bound in (sets.lower, sets.upper)
    )

    lines = []
    before = -1, -1
    start = int(mdp.initial.argmax())
    for (state, action, successor), low, high in zip(keys.tolist(), lower, upper, strict=True):
        if state != before[0]:
            lines.append(_state_line(state, start))
        if (state, action) != before:
            lines.append(f"\taction {action}")
        lines.append(f"\t\t{successor} : [{low!r}, {high!r}]")
        before = state, action
    for state, label in ((size, ""), (size + 1, " target")):
        lines += [f"state {state}{label}", "\taction 0", f"\t\t{state} : [1, 1]"]
    header = f"@type: MDP\n@parameters\n\n@reward_models\n\n@nr_states\n{size + 2}\n@nr_choices"
    return "\n".join([header, str(int(mdp.available.sum()) + 2), "@model", *lines, ""])


def _as_drn(mdp: rsmdp.MDP) -> str:
    state, action, after, chance, reward, _ = mdp.to_outcomes()
    first = np.flatnonzero(np.diff(state, prepend=-1) | np.diff(action, prepend=-1))
    lines = [f"\t\t{s} : {p!r}" for s, p in zip(after.tolist(), chance.tolist(), strict=True)]
    start = int(mdp.initial.argmax())
    before = -1
    for k, mean in zip(first, np.add.reduceat(chance * reward, first).tolist(), strict=True):
        lines[k] = f"\taction {action[k]} [{mean!r}]\n{lines[k]}"
        if state[k] > before:
            lines[k] = f"{_state_line(state[k], start)}\n{lines[k]}"
        before = state[k]
    kind = "MDP" if len(first) > mdp.n_states else "DTMC"
    header = f"@type: {kind}\n@parameters\n\n@reward_models\nr\n@nr_states\n{mdp.n_states}"
    return "\n".join([header, f"@nr_choices\n{len(first)}\n@model", *lines, ""])
