"""Build a table from a sure decision followed by chance.

`MDP.from_stages` calls ``decide`` on each state and action, and numbers the distinct post-decision
states that it returns (`_post_states.py`). It then calls ``chance`` on each of those once, just as
`MDP.from_dynamics` calls its function on a state and an action. That gives the lotteries of a
`SharedTable`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, SharedTable, frozen, progress_bar
from rsmdp.model.build._dynamics import (
    BOOLEANS,
    VARIABLE_VALUES,
    Dynamics,
    broadcastable,
    call_vectorised,
    check_evaluations,
)
from rsmdp.model.build._evaluation import (
    Chunk,
    Returned,
    Rows,
    evaluate,
    reward_and_costs,
    rows_of_states,
    split_result,
)
from rsmdp.model.build._from_dynamics import Built, collect, size_of
from rsmdp.model.build._growing_table import GrowingColumn, GrowingRows
from rsmdp.model.build._post_states import PostStates, post_values
from rsmdp.model.build._size import BYTES_OF_A_REWARD, BYTES_OF_A_ROW, Size, extrapolated, sample_of
from rsmdp.model.build._variables import Values

Decide = Callable[[Values, Values], object]


def table_from_stages(decide: Decide, chance: Dynamics, progress: bool | None) -> Built:
    """Build all the states. The function of ``chance`` takes ``(p, w)``."""
    deciding = replace(chance, function=decide, stage="decide", noise=[], off_grid={})
    check_evaluations(deciding)
    _check_rows_fit(deciding)
    n_states = chance.states.size
    decisions = _Decisions(n_states)
    with progress_bar("building", n_states, 0, progress, "states", delay=1.0) as bar:
        for rows in rows_of_states(deciding, range(n_states)):
            decisions.add(rows)
            bar.update(int(rows.state[-1]) - bar.n)

    ends = decisions.number_the_ends()
    _check_lotteries_fit(chance, decisions)
    n_lotteries = len(decisions.post_states) + len(ends)
    lotteries = collect(chance, _lotteries(chance, decisions, ends), range(n_lotteries))
    table = decisions.rows.table(lotteries.table)
    return Built(table, lotteries.cuts, _joint_costs(table, decisions.costs, lotteries.costs))


class _Decisions:
    """What ``decide`` has returned so far.

    Attributes:
        costs: The further costs of each row.
    """

    # The lottery of a row that terminates, until `number_the_ends` gives it one.
    _ENDS = -1

    def __init__(self, n_states: int) -> None:
        self.rows = GrowingRows(n_states)
        self.post_states = PostStates()
        self.costs: dict[str, GrowingColumn] = defaultdict(partial(GrowingColumn, float))

    def add(self, rows: Rows) -> None:
        """Call ``decide`` on some rows, and append them."""
        result = call_vectorised("decide", rows.dynamics.function, *rows.given())
        returned = split_result("decide", result)
        ends = broadcastable(rows.describe("terminated"), returned.terminated, rows.shape, BOOLEANS)
        goes_on = rows.flatten(ends == 0, bool)
        reward, *costs = reward_and_costs(rows, returned)

        if len(self.rows) and list(returned.costs) != list(self.costs):
            raise ModelError("decide must return the same further costs each time")
        for name, cost in zip(returned.costs, costs, strict=True):
            self.costs[name].extend(cost)
        lottery = np.full(len(goes_on), self._ENDS, np.int32)
        lottery[goes_on] = self.post_states.number(rows, returned.next_values, goes_on)
        self.rows.add(rows.state, rows.action, reward, lottery)

    def number_the_ends(self) -> Ints:
        """Give a lottery to each state in which a decision terminates, and return those states."""
        lottery = self.rows.lotteries()
        ending = np.flatnonzero(lottery == self._ENDS)
        states, places = np.unique(self.rows.pairs(ending)[0], return_inverse=True)
        lottery[ending] = len(self.post_states) + places
        return states


@dataclass(frozen=True, eq=False)
class _PostRows(Rows):
    """Some post-decision states, each as a state with the one action 0."""

    decisions: _Decisions

    def given(self) -> tuple[Values, ...]:
        return (self.decisions.post_states.values_at(self.dynamics.along_axis(self.state, 0)),)

    def place(self, row: int) -> str:
        """Name the post-decision state, and the first state and action that lead to it."""
        values = vars(self.decisions.post_states.values_at(self.state[[row]]))
        shown = ", ".join(f"{name}={value.item()!r}" for name, value in values.items())
        every_row = self.decisions.rows
        state, action = every_row.pairs(np.argmax(every_row.lotteries() == self.state[row]))
        pair = self.dynamics.names.pair(int(state), int(action))
        return f"the post-decision state ({shown}) of {pair}"

    def origins(self) -> Ints | None:
        return None


def _lotteries(chance: Dynamics, decisions: _Decisions, ends: Ints) -> Iterator[Chunk]:
    """Yield the lottery of each post-decision state. Then that of stopping in each of ``ends``."""
    count = len(decisions.post_states)
    costs: Mapping[str, Floats] = {}
    for chunk in _evaluate_post_states(chance, decisions, np.arange(count)):
        costs = chunk.costs
        yield chunk

    if len(ends):
        nothing = np.zeros(len(ends))
        yield Chunk(
            state=count + np.arange(len(ends)),
            action=np.zeros(len(ends), np.int32),
            counts=np.ones(len(ends), np.int32),
            successor=ends,
            probability=np.ones(len(ends)),
            reward=nothing,
            costs=dict.fromkeys(costs, nothing),
            terminated=np.ones(len(ends), bool),
            cut_share=nothing,
        )


def _evaluate_post_states(chance: Dynamics, decisions: _Decisions, chosen: Ints) -> Iterator[Chunk]:
    for first in range(0, len(chosen), chance.rows_at_once):
        numbers = chosen[first : first + chance.rows_at_once]
        yield evaluate(_PostRows(chance, numbers, np.zeros(len(numbers), np.int32), decisions))


def _joint_costs(
    table: SharedTable, of_rows: Mapping[str, GrowingColumn], of_lotteries: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Return each further cost of each outcome of each row: the sum of both stages' costs."""
    costs: dict[str, Floats] = {}
    for name in dict.fromkeys([*of_rows, *of_lotteries]):
        n_bytes = (len(costs) + 1) * table.n_outcomes * BYTES_OF_A_REWARD
        Size(table.n_outcomes, n_bytes).require_room(
            "outcomes", "Further costs are stored for each of them; leave those out"
        )
        cost = np.zeros(table.n_outcomes)
        if name in of_rows:
            cost += np.repeat(of_rows[name].trimmed(), np.diff(table.row_ptr))
        if name in of_lotteries:
            cost += table.spell_out(of_lotteries[name])
        costs[name] = frozen(cost, float)
    return costs


def _check_rows_fit(deciding: Dynamics) -> None:
    """Refuse too many pairs of a state and an action, going by a sample of the states."""
    n_states = deciding.states.size
    most = n_states * deciding.actions.size
    if Size(most, most * BYTES_OF_A_ROW).fits():
        return
    counts = [len(rows.state) for rows in rows_of_states(deciding, sample_of(n_states))]
    sizes = [Size(count, count * BYTES_OF_A_ROW) for count in counts]
    extrapolated(sizes, n_states).require_room(
        "pairs of a state and an action", "Use coarser grids, or make fewer actions available"
    )


def _check_lotteries_fit(chance: Dynamics, decisions: _Decisions) -> None:
    """Refuse too many outcomes, going by a sample of the post-decision states."""
    count = len(decisions.post_states)
    most = count * chance.most_outcomes_of_a_row
    if Size(most, most * (BYTES_OF_A_ROW + 3 * BYTES_OF_A_REWARD)).fits():
        return
    sample = _evaluate_post_states(chance, decisions, sample_of(count))
    extrapolated(map(size_of, sample), count).require_room(
        "outcomes",
        f"decide returned {count:,} distinct post-decision states, and each has its own outcomes. "
        "Keep in them only what chance needs, and round any floats",
    )


def in_one_stage(decide: Decide, chance: Dynamics) -> Dynamics:
    """Return the same model as one function of ``(s, a, w)``, which is what a cluster builds."""
    check_evaluations(chance)
    stages = _BothStages(decide, chance)
    noise = [
        replace(each, probabilities=partial(stages.probabilities, each.probabilities))
        if callable(each.probabilities)
        else each
        for each in chance.noise
    ]
    return replace(chance, function=stages, stage="dynamics", noise=noise)


@dataclass(frozen=True, eq=False)
class _BothStages:
    """Calls ``decide`` and then ``chance``."""

    decide: Decide
    chance: Dynamics

    def __call__(self, s: Values, a: Values, w: Values) -> tuple[object, ...]:
        here = {name: values.copy() for name, values in vars(s).items()}
        first, p = self._decided(s, a)
        second = split_result("chance", call_vectorised("chance", self.chance.function, p, w))
        stops = np.asarray(first.terminated) != 0

        def total(sure: object, random: object) -> np.ndarray:
            return np.asarray(sure) + np.where(stops, 0.0, np.asarray(random))

        following = self.chance.states.by_name(second.next_values, "chance")
        names = dict.fromkeys([*first.costs, *second.costs])
        return (
            {name: np.where(stops, here[name], np.asarray(following[name])) for name in here},
            total(first.reward, second.reward),
            stops | (np.asarray(second.terminated) != 0),
            {name: total(first.costs.get(name, 0), second.costs.get(name, 0)) for name in names},
        )

    def probabilities(
        self, function: Callable[..., object], s: Values, a: Values, w: Values
    ) -> object:
        return function(self._decided(s, a)[1], w)

    def _decided(self, s: Values, a: Values) -> tuple[Returned, Values]:
        shape = s[self.chance.states.names[0]].shape
        returned = split_result("decide", call_vectorised("decide", self.decide, s, a))
        p = {}
        for name, values in post_values(returned.next_values, self.chance.states).items():
            subject = f"decide: the post-decision {name}"
            fitting = broadcastable(subject, values, shape, VARIABLE_VALUES)
            p[name] = np.broadcast_to(fitting, shape).copy()
        return returned, Values(**p)
