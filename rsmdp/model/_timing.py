"""Read and check the rates and the durations of a `TimedMDP`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rsmdp._core import (
    SUM_TOLERANCE,
    Bools,
    Floats,
    Ints,
    ModelError,
    internals,
    real_array,
    scattered,
    segment_of,
)
from rsmdp._labels import Label, Names, by_label, some, state_values
from rsmdp.model._checks import Start, bad_reward, first_bad_reward
from rsmdp.model._costs import for_each_row
from rsmdp.model._internals import HasModelInternals, ModelInternals
from rsmdp.model._mdp import BuildOptions, GivenOutcomes, read_outcomes
from rsmdp.model.build import equal_columns, numbered_ids
from rsmdp.model.tabular import ByOutcome

if TYPE_CHECKING:
    import pandas

#: A number, an (S,) or (S, A) array, a mapping from states' labels, a function of a state and an
#: action, or the column of a file.
RewardRate: TypeAlias = (
    ArrayLike | Mapping[Label, float] | Callable[[Label, Label], float] | ByOutcome
)
#: A flag for each jump, or a function of a state and an action.
Instant: TypeAlias = ArrayLike | Callable[[Label, Label], bool]

# Positive rates and durations lie between these, so that no ratio or product of two overflows.
LEAST_TIMING = 1e-100
MOST_TIMING = 1e100

# The names, which errors show, of the columns that are sorted along with the jumps.
_RATE = "rate"
_REWARD_RATE = "reward rate"
_INSTANT = "instant flag"
# A message lists five labels. A sixth tells it that there are more.
_STATES_LISTED = 6


class Jumps(NamedTuple):
    """The jump chain of a model, and the further fields of its `RateInternals`."""

    chain: ModelInternals
    rates: Floats
    reward_rates: Floats
    instant: Bools


def read_jumps(
    given: GivenOutcomes,
    reward_rate: RewardRate | None,
    initial: Start | None,
    options: BuildOptions,
    instant: Instant | None,
) -> Jumps:
    """Check the arguments of `TimedMDP.from_rates`. The rates stand in ``given.probability``."""
    may_normalize = options.get("normalize", False)
    columns, further, options = _jump_columns(given, reward_rate, instant, options)
    chain, further = read_outcomes(columns, further, initial, **options)

    rates = further[_RATE]
    _check_range(chain, rates, "rate")
    instant_rows = _read_instant_rows(chain, instant, further.get(_INSTANT))
    if instant_rows.any():
        rates = _with_probabilities(chain, rates, instant_rows, may_normalize)
    if _REWARD_RATE in further:
        reward_rates = _one_for_each_row(chain, further[_REWARD_RATE], _REWARD_RATE)
    else:
        reward_rates = _read_reward_rates(chain, reward_rate)
    reward_rates = _checked_reward_rates(chain, np.where(instant_rows, 0.0, reward_rates))

    kept = _jumps_to_keep(chain, rates)
    if not kept.all():
        weighted = replace(chain.table, probability=np.where(rates > 0, rates, 1.0))
        chain = replace(chain, local_table=weighted.conditioned_on(kept))
    return Jumps(chain, rates[kept], chain.as_given(reward_rates), instant_rows)


def _jump_columns(
    given: GivenOutcomes,
    reward_rate: RewardRate | None,
    instant: Instant | None,
    options: BuildOptions,
) -> tuple[GivenOutcomes, dict[str, Floats], BuildOptions]:
    """Return the arguments of `read_outcomes` for the jump chain.

    A jump of rate 0 becomes one that stays put, to keep its action available. One that terminates
    is left out only where it stands in for a terminal state, or names an action that none offers.
    """
    state, action, successor, state_labels, action_labels = numbered_ids(
        given.state,
        given.action,
        given.next_state,
        options.get("state_labels"),
        options.get("action_labels"),
    )
    further: dict[str, np.ndarray | ArrayLike] = {_RATE: given.probability}
    if isinstance(reward_rate, ByOutcome):
        further[_REWARD_RATE] = reward_rate.values
    if instant is not None and not callable(instant):
        further[_INSTANT] = instant
    state, action, successor, _, reward, terminated = equal_columns(
        (state, action, successor, 1.0, given.reward, given.terminated), further
    )
    timing = {name: np.asarray(column) for name, column in further.items()}
    if not terminated.size:
        terminated = np.zeros(len(state), bool)
    if action_labels is None:
        action_labels = _actions_of_reward_rates(reward_rate, action)

    rates = timing[_RATE]
    is_idle = rates == 0
    # A bad rate gets the weight 1 for now, and is refused once its place has a name.
    weights = np.where((rates > 0) & (rates <= MOST_TIMING), rates, 1.0)
    columns = [
        state,
        action,
        np.where(is_idle, state, successor),
        weights,
        np.where(is_idle, 0.0, reward),
        terminated & ~is_idle,
    ]

    left_out = is_idle & terminated & (successor == state)
    if left_out.any():
        if not (isinstance(reward_rate, ByOutcome) and reward_rate.names_actions):
            left_out &= _may_be_stand_in(state, successor, terminated)
        left_out &= _has_no_reward_rate(state, reward_rate, timing.get(_REWARD_RATE))
    if left_out.any():
        columns = [column[~left_out] for column in columns]
        timing = {name: column[~left_out] for name, column in timing.items()}

    options = options.copy()
    options["state_labels"] = state_labels
    options["action_labels"] = action_labels
    options["normalize"] = True
    return GivenOutcomes(*columns), timing, options


def _actions_of_reward_rates(reward_rate: RewardRate | None, action: Ints) -> range | None:
    """Return the actions of an (S, A) array, if it covers all those that have jumps."""
    if not isinstance(reward_rate, list | np.ndarray):
        return None
    array = real_array("reward_rate", reward_rate)
    if array.ndim == 2 and array.shape[1] > action.max():
        return range(array.shape[1])
    return None


def _may_be_stand_in(state: Ints, successor: Ints, terminated: Bools) -> Bools:
    """Mark the lone jumps of the states that only terminating jumps reach."""
    indices = state.astype(np.int64)
    is_alone = np.bincount(indices)[indices] == 1
    return is_alone & ~np.isin(state, successor[~terminated])


def _has_no_reward_rate(state: Ints, given: RewardRate | None, by_outcome: Floats | None) -> Bools:
    """Mark the jumps whose state has no reward rate, as far as that shows before it is built."""
    if by_outcome is not None:
        return by_outcome == 0
    if given is None or callable(given) or isinstance(given, Mapping):
        return np.ones(len(state), bool)

    array = np.atleast_1d(real_array("reward_rate", given))
    state_pays = np.asarray(array.reshape(len(array), -1).any(axis=1))
    return ~state_pays[state.astype(np.int64).clip(max=len(state_pays) - 1)]


def _jumps_to_keep(chain: ModelInternals, rates: Floats) -> Bools:
    """Mark the jumps with a positive rate, and the first of each row that has none."""
    row_starts = chain.table.row_ptr[:-1]
    kept = rates > 0
    row_jumps = np.logical_or.reduceat(kept, row_starts)
    kept[row_starts[~row_jumps]] = True
    return kept


def _read_instant_rows(
    chain: ModelInternals, given: Instant | None, by_outcome: Floats | None
) -> Bools:
    """Mark the rows that take no time, from a function or else from the column ``by_outcome``."""
    if callable(given):
        flags = _called_on_rows(chain, given, "instant")
    elif by_outcome is not None:
        flags = _one_for_each_row(chain, by_outcome, _INSTANT)
    else:
        return np.zeros(chain.n_rows, bool)

    is_flag = (flags == 0) | (flags == 1)
    if not is_flag.all():
        row = int(is_flag.argmin())
        raise ModelError(
            f"{chain.names.row(chain.table, row)}: instant is {flags[row]}; expected true or false"
        )
    return flags == 1


def _with_probabilities(
    chain: ModelInternals, rates: Floats, instant: Bools, may_normalize: bool
) -> Floats:
    """Check that the numbers of each instant row are probabilities, and make them sum to 1."""
    table = chain.table
    sums = np.where(instant, np.add.reduceat(rates, table.row_ptr[:-1]), 1.0)
    is_bad = sums == 0 if may_normalize else np.abs(sums - 1) > SUM_TOLERANCE
    if is_bad.any():
        row = int(is_bad.argmax())
        raise ModelError(
            f"{chain.names.row(table, row)}: the action is instant, so it has probabilities in "
            f"place of rates, but they sum to {sums[row]:.12g} and not to 1"
        )
    return rates / np.repeat(sums, np.diff(table.row_ptr))


def _one_for_each_row(chain: ModelInternals, by_outcome: Floats, noun: str) -> Floats:
    """Return the number that all the outcomes of each row agree on."""
    row_ptr = chain.table.row_ptr
    by_row = by_outcome[row_ptr[:-1]]
    expected = np.repeat(by_row, np.diff(row_ptr))
    differs = (by_outcome != expected) & ~np.isnan(by_outcome)
    if differs.any():
        outcome = int(differs.argmax())
        raise ModelError(
            f"{_place(chain, outcome)}: the {noun} is both {expected[outcome]} and "
            f"{by_outcome[outcome]}; give one value"
        )
    return by_row


def _read_reward_rates(chain: ModelInternals, given: RewardRate | None) -> Floats:
    """Return the reward rate of each row, from any form but a column."""
    table = chain.table
    if callable(given):
        return _called_on_rows(chain, given, "reward_rate")

    values = by_label(given, chain.names)
    if isinstance(values, Mapping):
        return state_values("reward_rate", values, chain.names)[table.row_state]
    if hasattr(values, "columns"):
        values = _frame_in_order(values, chain.names)

    array = real_array("reward_rate", 0.0 if values is None else values)
    shape = (chain.n_states, chain.n_actions)
    if array.shape not in ((), shape[:1], shape):
        message = (
            f"reward_rate has shape {array.shape}; expected (S, A) = {shape}, (S,) or a number"
        )
        if array.shape == (table.n_outcomes,):
            message += ". For one on each jump, use from_frame"
        raise ModelError(message)
    return for_each_row(array, table, chain.names)


def _called_on_rows(
    chain: ModelInternals, function: Callable[[Label, Label], float], name: str
) -> Floats:
    """Call a function with the labels of each row, but for the stand-ins, which get 0."""
    _check_takes_two(function, name)
    table = chain.table
    names = chain.names
    rows = np.flatnonzero(~np.isin(table.row_state, chain.terminal))
    pairs = zip(table.row_state[rows].tolist(), table.row_action[rows].tolist(), strict=True)
    answers = [function(names.states[state], names.actions[action]) for state, action in pairs]

    numbers = real_array(name, answers)
    if numbers.ndim != 1:
        raise ModelError(f"{name} must return one number for a state and an action")
    return scattered(table.n_rows, rows, numbers.astype(float), 0.0)


def _check_takes_two(function: Callable[..., object], name: str) -> None:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        raise ModelError(f"{name} must be a function of a state and an action") from None
    except ValueError:  # A built-in function may have no signature.
        return


def _frame_in_order(frame: "pandas.DataFrame", names: Names) -> "pandas.DataFrame":
    """Sort those axes of a data frame that carry the labels."""
    if set(frame.index) == set(names.states):
        frame = frame.reindex(index=list(names.states))
    if set(frame.columns) == set(names.actions):
        frame = frame.reindex(columns=list(names.actions))
    return frame


def _checked_reward_rates(chain: ModelInternals, reward_rates: Floats) -> Floats:
    """Give the stand-ins 0, and refuse any other reward rate that is out of range."""
    is_stand_in = np.isin(chain.table.row_state, chain.terminal)
    reward_rates = np.where(is_stand_in, 0.0, reward_rates)
    row = first_bad_reward(reward_rates)
    if row is not None:
        cause = bad_reward(reward_rates[row]).replace("reward is", "reward rate is")
        raise ModelError(f"{chain.names.row(chain.table, row)}: {cause}")
    return reward_rates


def check_timings(model: HasModelInternals, values: Floats, noun: str) -> None:
    """Refuse a rate or a duration, one for each outcome, that is neither 0 nor within range."""
    _check_range(internals(model), values, noun)


def _check_range(model: ModelInternals, values: Floats, noun: str) -> None:
    valid = (values == 0) | ((values >= LEAST_TIMING) & (values <= MOST_TIMING))
    if valid.all():
        return

    outcome = int(valid.argmin())
    value = values[outcome]
    if 0 < value < np.inf:
        expected = f"0, or from {LEAST_TIMING:g} to {MOST_TIMING:g}"
    else:
        expected = "finite and not negative"
    successor = model.names.state(int(model.table.successor[outcome]))
    raise ModelError(
        f"{_place(model, outcome)}, next {successor}: the {noun} is {value}, but it must be "
        f"{expected}"
    )


def check_durations(model: HasModelInternals, durations: Floats, restarts: bool = False) -> None:
    """Refuse bad durations, and a cycle that takes no time, which may count ``restarts``."""
    record = internals(model)
    _check_range(record, durations, "duration")
    table = record.table
    instant = np.flatnonzero((durations == 0) & (restarts | ~table.terminations()))
    if not len(instant):
        return
    from scipy.sparse.csgraph import connected_components

    # The graph of the instant outcomes has one more node, which leads from an end to the starts.
    restart = record.n_states
    starts = np.flatnonzero(record.initial)
    source = np.append(table.sources()[instant], np.full(len(starts), restart))
    target = np.append(np.where(table.terminations(), restart, table.successor)[instant], starts)
    graph = sparse.coo_array((np.ones(len(source)), (source, target)), (restart + 1, restart + 1))
    component = connected_components(graph, connection="strong")[1]
    on_cycle = (component[source] == component[target])[: len(instant)]
    if not on_cycle.any():
        return

    edge = on_cycle.argmax()
    members = np.flatnonzero(component[:restart] == component[source[edge]])
    through = some([record.names.states[state] for state in members[:_STATES_LISTED].tolist()])
    if restarts:
        through += " and a restart"
    raise ModelError(
        f"{_place(record, int(instant[edge]))}: this is on a cycle that takes no time, through "
        f"{through}. Give one of its outcomes a positive duration"
    )


def _place(model: ModelInternals, outcome: int) -> str:
    return model.names.row(model.table, segment_of(model.table.row_ptr, outcome))
