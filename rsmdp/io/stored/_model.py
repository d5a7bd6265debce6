"""The entries of a model in an ``.npz`` file. ``docs/formats.md`` lists them."""

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import (
    FAR,
    MAX_ACTIONS,
    MAX_OUTCOMES,
    Ambiguity,
    Floats,
    Ints,
    LastDigits,
    SharedTable,
    Table,
    check_indices,
    internals,
)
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
    changed,
    check_distribution,
    check_durations,
    check_labels,
    check_time_passes,
    check_timings,
    durations_of,
    finish,
    first_bad_reward,
    in_own_terms,
    rates_of,
    set_columns,
    sets_of,
    sums_are_near_rewards,
    table_of,
    with_durations,
    with_rates,
    with_set_columns,
)

# The columns of each kind of ambiguity. Any may have ``optimistic`` too.
_SET_NAMES = ({"lower", "upper"}, {"tv_radius"}, {"kl_radius"})

_Entries = dict[str, ArrayLike]


def model_entries(model: Model) -> _Entries:
    """Return the arrays to store, by name."""
    record = internals(model)
    entries = _name_entries(model) | _table_entries(record.table)
    entries["initial"] = model.initial
    if len(model.terminal_states):
        entries["terminal_states"] = model.terminal_states
    if record.cuts is not None:
        entries["cuts"] = json_entry(record.cuts.text)
        entries["cut_shares"] = record.cuts.shares
        entries["cut_weight"] = record.cuts.least_weight
    if record.costs:
        entries["cost_names"] = json_entry(list(record.costs))
        entries["costs"] = np.array(list(record.costs.values()))
    if isinstance(model, TimedMDP):
        entries |= _timing_entries(model)
    sets = record.table.lotteries.ambiguity
    if sets is not None:
        sets_of(model)  # It refuses the sets of a random policy, which have no columns.
        entries |= _set_entries(sets)
    return entries


def _name_entries(model: Model) -> _Entries:
    entries: _Entries = {
        "state_labels": labels_entry(model.state_labels),
        "action_labels": labels_entry(model.action_labels),
    }
    if model.state_variables is not None:
        entries["state_variables"] = json_entry(model.state_variables)
    if model.action_variables is not None:
        entries["action_variables"] = json_entry(model.action_variables)
    if model.minimize:
        entries["minimize"] = True
    return entries


def _table_entries(table: Table) -> _Entries:
    lotteries = table.lotteries
    entries: _Entries = {
        "state_offsets": table.state_ptr,
        "action": table.row_action,
        "outcome_offsets": lotteries.row_ptr,
        "next_state": lotteries.successor,
        "probability": lotteries.probability,
        "reward": lotteries.rewards() if lotteries.outcome_reward.size else lotteries.row_reward,
        "terminated": lotteries.terminated,
    }
    if isinstance(table, SharedTable):
        entries["lottery"] = table.row_lottery
        entries["sure_reward"] = table.sure_reward
        if table.last_digits is not None:
            digits = table.last_digits.in_order(table.row_lengths())
            entries["reward_steps"] = digits.steps
            entries["far_rewards"] = digits.far_rewards
    return entries


def _timing_entries(model: TimedMDP) -> _Entries:
    if not model.has_rates:
        return {"duration": durations_of(model)}
    record = rates_of(model)
    entries: _Entries = {"rate": record.rates, "reward_rate": record.reward_rates}
    if record.has_instant_rows:
        entries["instant"] = record.instant
    return entries


def _set_entries(sets: Ambiguity) -> _Entries:
    columns = set_columns(sets, slice(None))
    names = [name.removeprefix("probability_") for name in columns]
    return {"set_names": json_entry(names), "sets": np.array(list(columns.values()), float)}


def stored_model(archive: Archive) -> AnyModel:
    """Read a model, and check all that a builder would."""
    table, names = _read_table(archive)
    initial = check_distribution(archive.array("initial", "f"), names)
    mdp = assemble_model(table, names, initial, _read_terminal_states(archive, table))

    costs = _read_columns(archive, "cost_names", "costs", table.n_outcomes)
    if costs is not None:
        mdp = mdp.with_costs(**costs)
    n_stored = table.lotteries.n_outcomes
    sets = _read_columns(archive, "set_names", "sets", n_stored)
    if sets is not None:
        mdp = _with_stored_sets(mdp, sets)
    if "cuts" in archive:
        mdp = changed(mdp, cuts=_read_cuts(archive, n_stored))

    if "duration" in archive:
        return _with_stored_durations(archive, mdp)
    if "rate" in archive:
        return _with_stored_rates(archive, mdp)
    return mdp


def _with_stored_sets(mdp: MDP, sets: dict[str, Floats]) -> MDP:
    if set(sets) - {"optimistic"} not in _SET_NAMES:
        raise ValueError("set_names names no kind of ambiguity")
    table = table_of(mdp)
    if not isinstance(table, SharedTable):
        return with_set_columns(mdp, sets, True)

    # Check them on a stand-in whose states are the lotteries.
    lotteries = table.lotteries
    n_states = max(lotteries.n_rows, table.n_states)
    alone = assemble_model(lotteries, Names(range(n_states), range(1)), np.ones(1))
    ambiguous = table.with_lotteries(table_of(with_set_columns(alone, sets, True)))
    return changed(mdp, table=ambiguous.with_last_digits(table.last_digits))


def _read_cuts(archive: Archive, n_stored: int) -> Cuts:
    shares = archive.vector("cut_shares", "f", n_stored).clip(0, 1).astype(np.float16)
    cuts = Cuts(printable(archive.json("cuts")), shares)
    if "cut_weight" in archive:
        return cuts._replace(least_weight=float(archive.array("cut_weight", "f").item()))
    return cuts


def _read_table(archive: Archive) -> tuple[Table, Names]:
    action = archive.vector("action", "iu")
    state_ptr = _offsets(archive, "state_offsets", len(action))
    names = _read_names(archive, len(state_ptr) - 1)
    _check_actions(action, state_ptr, names)
    if "lottery" not in archive:
        return _read_outcomes(archive, state_ptr, action, names, len(names.states)), names

    if any(name in archive for name in ("rate", "duration", "terminal_states")):
        raise ValueError("a model with lotteries has no rates, durations or terminal states")
    lottery = archive.vector("lottery", "iu", len(action))
    n_lotteries = len(archive.vector("outcome_offsets", "iu")) - 1
    check_indices("lottery", lottery, n_lotteries)
    if not np.bincount(lottery.astype(np.int64), minlength=n_lotteries).all():
        raise ValueError("no action leads to one of the lotteries")
    sure_reward = archive.vector("sure_reward", "f", len(action))
    if first_bad_reward(sure_reward) is not None:
        raise ValueError("a sure reward is not finite, or too large")

    # In an error, each lottery is called a state.
    n_states = len(names.states)
    stand_ins = Names(range(max(n_lotteries, n_states)), range(1))
    one_each = np.arange(n_lotteries + 1)
    lotteries = _read_outcomes(archive, one_each, np.zeros(n_lotteries, int), stand_ins, n_states)
    table = SharedTable.of(state_ptr, action, sure_reward, lottery, lotteries)
    if "reward_steps" in archive:
        table = _with_stored_last_digits(archive, table)
    return table, names


def _with_stored_last_digits(archive: Archive, table: SharedTable) -> SharedTable:
    steps = archive.vector("reward_steps", "i", table.n_outcomes, 0)
    if steps.dtype != np.int8:
        raise ValueError(f"reward_steps holds {steps.dtype}; expected int8")
    far_rewards = archive.vector("far_rewards", "f", int(np.count_nonzero(steps == FAR)))
    table = table.with_last_digits(LastDigits.of(table.row_lengths(), steps, far_rewards))
    if steps.size and table.lotteries.outcome_reward.size and not sums_are_near_rewards(table):
        raise ValueError("reward_steps or far_rewards changes a reward by more than rounding")
    return table


def _read_outcomes(
    archive: Archive, state_ptr: Ints, action: Ints, names: Names, n_states: int
) -> Table:
    """Return the table of the given rows, with the outcomes that the file lists for them."""
    successor = archive.vector("next_state", "iu")
    if len(successor) > MAX_OUTCOMES:
        raise ValueError(f"there are {len(successor):,} outcomes; the limit is {MAX_OUTCOMES:,}")
    row_ptr = _offsets(archive, "outcome_offsets", len(successor), len(action) + 1)
    check_indices("next_state", successor, n_states)

    probability = archive.vector("probability", "f", len(successor))
    if not probability.all():
        raise ValueError("an outcome has probability 0")
    reward = archive.vector("reward", "f", len(successor), len(action))
    is_by_row = len(reward) == len(action)
    table = Table(
        state_ptr=state_ptr,
        row_action=action,
        row_ptr=row_ptr,
        successor=successor,
        probability=probability,
        row_reward=reward if is_by_row else np.zeros(len(action)),
        outcome_reward=np.empty(0) if is_by_row else reward,
        terminated=archive.vector("terminated", "b", len(successor), 0).view(np.uint8) != 0,
    )
    return finish(table, probability, names, False, hint="Save the model again")


def _read_names(archive: Archive, n_states: int) -> Names:
    actions = read_labels(archive, "action_labels")
    states = check_labels(read_labels(archive, "state_labels"), n_states, "state_labels")
    return in_own_terms(
        Names(states, actions),
        read_variables(archive, "state_variables"),
        read_variables(archive, "action_variables"),
        "minimize" in archive and archive.scalar("minimize", "b"),
    )


def _check_actions(action: Ints, state_ptr: Ints, names: Names) -> None:
    check_indices("action", action, min(len(names.actions), MAX_ACTIONS))
    is_in_order = np.append(True, action[1:] > action[:-1])
    is_in_order[state_ptr[:-1]] = True
    if not is_in_order.all():
        raise ValueError("the actions of a state are repeated or out of order")


def _read_columns(
    archive: Archive, titles_entry: str, entry: str, length: int
) -> dict[str, Floats] | None:
    """Read named columns, which are the rows of one matrix. None if the file has none."""
    titles = read_variables(archive, titles_entry)
    if titles is None:
        return None
    columns = archive.array(entry, "f")
    if columns.shape != (len(titles), length):
        raise ValueError(f"{entry} has the shape {columns.shape}")
    return dict(zip(titles, columns, strict=True))


def _with_stored_durations(archive: Archive, jumps: MDP) -> TimedMDP:
    durations = archive.vector("duration", "f", jumps.n_outcomes)
    model = with_durations(jumps, durations)
    check_durations(model, durations)
    return model


def _with_stored_rates(archive: Archive, jumps: MDP) -> TimedMDP:
    table = table_of(jumps)
    rates = archive.vector("rate", "f", table.n_outcomes)
    check_timings(jumps, rates, "rate")
    reward_rates = archive.vector("reward_rate", "f", table.n_rows)
    totals = np.repeat(np.add.reduceat(rates, table.row_ptr[:-1]), np.diff(table.row_ptr))
    rates_match = np.allclose(totals * table.probability, rates, 1e-9, 0)
    if not rates_match or first_bad_reward(reward_rates) is not None:
        raise ValueError("the rates do not match the probabilities, or a reward rate is not finite")
    if "instant" not in archive:
        return with_rates(jumps, rates, reward_rates)

    instant = archive.vector("instant", "b", table.n_rows).view(np.uint8) != 0
    sums = np.add.reduceat(rates, table.row_ptr[:-1])
    if not np.allclose(sums[instant], 1, 1e-9, 0) or reward_rates[instant].any():
        raise ValueError("an instant action has rates, or a reward rate")
    check_time_passes(jumps, instant)
    return with_rates(jumps, rates, reward_rates, instant)


def read_variables(archive: Archive, name: str) -> tuple[str, ...] | None:
    """Read a list of names. None if the file has no such entry."""
    if name not in archive:
        return None
    names = archive.json(name)
    if not (isinstance(names, list) and all(type(each) is str for each in names)):
        raise ValueError(f"{name} is not a list of names")
    return tuple(names)


def _read_terminal_states(archive: Archive, table: Table) -> Ints:
    if "terminal_states" not in archive:
        return np.empty(0, int)
    states = archive.vector("terminal_states", "iu")
    check_indices("terminal_states", states, table.n_states)
    states = states.astype(np.int64)

    first = table.outcome_ptr[states]
    has_one_outcome = table.outcome_ptr[states + 1] == first + 1
    only_ends = has_one_outcome & table.terminations()[first] & (table.rewards()[first] == 0)
    if not only_ends.all() or (np.diff(states) <= 0).any():
        raise ValueError("terminal_states lists a state twice, or one that does more than end")
    return states


def _offsets(archive: Archive, name: str, total: int, *lengths: int) -> Ints:
    ptr = archive.vector(name, "iu", *lengths)
    if len(ptr) < 2 or ptr[0] != 0 or ptr[-1] != total or (ptr[1:] <= ptr[:-1]).any():
        raise ValueError(f"{name} must rise from 0 to {total}")
    return ptr
