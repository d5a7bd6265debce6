"""The entries of a model in an ``.npz`` file. ``docs/formats.md`` lists them."""

from typing import Any

import numpy as np

from rsmdp._core import MAX_ACTIONS, MAX_OUTCOMES, Ambiguity, Ints, Table, check_indices, frozen
from rsmdp._labels import Names, printable
from rsmdp.io.stored._archive import Archive, json_entry
from rsmdp.io.stored._labels import labels_entry, read_labels
from rsmdp.model import (
    MDP,
    AnyModel,
    Cuts,
    Model,
    TimedMDP,
    assemble_model,
    check_distribution,
    check_durations,
    check_labels,
    check_timings,
    finish,
    first_bad_reward,
    in_own_terms,
    set_columns,
    sets_of,
    with_set_columns,
)

_TIMING = {"rate": "_rates", "reward_rate": "_reward_rates", "duration": "_durations"}


def model_entries(mdp: Model) -> dict[str, Any]:
    table, cuts, costs = mdp._table, mdp._cuts, getattr(mdp, "costs", None)
    optional = {
        "terminal_states": mdp.terminal_states if len(mdp.terminal_states) else None,
        "state_variables": mdp.state_variables and json_entry(mdp.state_variables),
        "action_variables": mdp.action_variables and json_entry(mdp.action_variables),
        "minimize": mdp.minimize or None,
        "cuts": cuts and json_entry(cuts.text),
        "cut_shares": cuts and cuts.shares,
        "cost_names": json_entry(list(costs)) if costs else None,
        "costs": np.array(list(costs.values())) if costs else None,
        **{name: getattr(mdp, field, None) for name, field in _TIMING.items()},
        **(_set_entries(table.ambiguity) if table.ambiguity and sets_of(mdp) else {}),
    }
    return {
        "state_labels": labels_entry(mdp.state_labels),
        "action_labels": labels_entry(mdp.action_labels),
        "initial": mdp.initial,
        "state_offsets": table.state_ptr,
        "action": table.row_action,
        "outcome_offsets": table.row_ptr,
        "next_state": table.successor,
        "probability": table.probability,
        "reward": table.rewards() if table.outcome_reward.size else table.row_reward,
        "terminated": table.terminated,
    } | {name: entry for name, entry in optional.items() if entry is not None}


def _set_entries(sets: Ambiguity) -> dict[str, Any]:
    columns = set_columns(sets, slice(None))
    names = [name.removeprefix("probability_") for name in columns]
    return {"set_names": json_entry(names), "sets": np.array(list(columns.values()), float)}


def stored_model(archive: Archive) -> AnyModel:
    action, successor = archive.vector("action", "iu"), archive.vector("next_state", "iu")
    if len(successor) > MAX_OUTCOMES:
        raise ValueError(f"there are {len(successor):,} outcomes; the limit is {MAX_OUTCOMES:,}")
    state_ptr = _offsets(archive, "state_offsets", len(action))
    row_ptr = _offsets(archive, "outcome_offsets", len(successor), len(action) + 1)
    actions = read_labels(archive, "action_labels")
    states = check_labels(read_labels(archive, "state_labels"), len(state_ptr) - 1, "state_labels")
    of_states, of_actions = (
        read_variables(archive, f"{kind}_variables") for kind in ("state", "action")
    )
    minimize = "minimize" in archive and archive.scalar("minimize", "b")
    names = in_own_terms(Names(states, actions), of_states, of_actions, minimize)
    check_indices("action", action, min(len(actions), MAX_ACTIONS))
    check_indices("next_state", successor, len(states))
    rising = np.append(True, action[1:] > action[:-1])
    rising[state_ptr[:-1]] = True
    if not rising.all():
        raise ValueError("the actions of a state are repeated or out of order")
    probability = archive.vector("probability", "f", len(successor))
    if not probability.all():
        raise ValueError("an outcome has probability 0")
    reward = archive.vector("reward", "f", len(successor), len(action))
    by_pair, by_outcome = reward, reward[:0]
    if len(reward) != len(action):
        by_pair, by_outcome = np.zeros(len(action)), reward
    ends = archive.vector("terminated", "b", len(successor), 0).view(np.uint8) != 0
    table = Table(state_ptr, action, row_ptr, successor, probability, by_pair, by_outcome, ends)
    table = finish(table, probability, names, False, hint="Save the model again")
    initial = check_distribution(archive.array("initial", "f"), names)
    mdp = assemble_model(table, names, initial, _read_terminal_states(archive, table))
    if (cost_names := read_variables(archive, "cost_names")) is not None:
        if (costs := archive.array("costs", "f")).shape != (len(cost_names), len(successor)):
            raise ValueError(f"costs has the shape {costs.shape}")
        mdp = mdp.with_costs(**dict(zip(cost_names, costs, strict=True)))
    if (set_names := read_variables(archive, "set_names")) is not None:
        if (sets := archive.array("sets", "f")).shape != (len(set_names), len(successor)):
            raise ValueError(f"sets has the shape {sets.shape}")
        if set(set_names) - {"optimistic"} not in (
            {"lower", "upper"},
            {"tv_radius"},
            {"kl_radius"},
        ):
            raise ValueError("set_names names no kind of ambiguity")
        mdp = with_set_columns(mdp, dict(zip(set_names, sets, strict=True)), True)
    if "cuts" in archive:
        shares = archive.vector("cut_shares", "f", len(successor)).clip(0, 1).astype(np.float16)
        mdp = mdp._changed(_cuts=Cuts(printable(archive.json("cuts")), shares))
    return _with_timing(archive, mdp) if "rate" in archive or "duration" in archive else mdp


def _with_timing(archive: Archive, jumps: MDP) -> TimedMDP:
    table = jumps._table
    model = TimedMDP._of({name: getattr(jumps, name) for name in Model.__annotations__})
    if "duration" in archive:
        check_durations(model, durations := archive.vector("duration", "f", table.n_outcomes))
        return model._changed(_durations=frozen(durations, float))
    check_timings(model, rates := archive.vector("rate", "f", table.n_outcomes), "rate")
    totals = np.repeat(np.add.reduceat(rates, table.row_ptr[:-1]), np.diff(table.row_ptr))
    paid = archive.vector("reward_rate", "f", table.n_rows)
    if (
        not np.allclose(totals * table.probability, rates, 1e-9, 0)
        or first_bad_reward(paid) is not None
    ):
        raise ValueError("the rates do not match the probabilities, or a reward rate is not finite")
    return model._changed(_rates=frozen(rates, float), _reward_rates=frozen(paid, float))


def read_variables(archive: Archive, name: str) -> tuple[str, ...] | None:
    if name not in archive:
        return None
    if not (isinstance(names := archive.json(name), list) and all(type(n) is str for n in names)):
        raise ValueError(f"{name} is not a list of names")
    return tuple(names)


def _read_terminal_states(archive: Archive, table: Table) -> Ints:
    if "terminal_states" not in archive:
        return np.empty(0, int)
    check_indices(
        "terminal_states", states := archive.vector("terminal_states", "iu"), table.n_states
    )
    first, states = table.outcome_ptr[states], states.astype(np.int64)
    only_ends = table.terminations()[first] & (table.outcome_ptr[states + 1] == first + 1)
    if not (only_ends & (table.rewards()[first] == 0)).all() or (np.diff(states) <= 0).any():
        raise ValueError("terminal_states lists a state twice, or one that does more than end")
    return states


def _offsets(archive: Archive, name: str, total: int, *lengths: int) -> Ints:
    ptr = archive.vector(name, "iu", *lengths)
    if len(ptr) < 2 or ptr[0] != 0 or ptr[-1] != total or (ptr[1:] <= ptr[:-1]).any():
        raise ValueError(f"{name} must rise from 0 to {total}")
    return ptr
