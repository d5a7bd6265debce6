"""Step a copy of an environment, and find a step that its table does not explain."""

import random
from typing import Protocol

import numpy as np

from rsmdp._core import Floats, Ints, Table, gather_ranges
from rsmdp._environments import EnvCopy, Step
from rsmdp._labels import Names
from rsmdp.model.environments._frequencies import implausible_group

# At 10 to 20 µs a step, these keep the check to some tens of milliseconds.
_WALK = 500
_FEWEST_JUMPS = 1500
_MOST_JUMPS = 3000  # Enough for each action in each state of Taxi.
_MOST_OUTCOMES = 10**6  # That the steps are compared with, which limits those of dense models.
_REWARD_TOLERANCE = {"rtol": 1e-6, "atol": 1e-9}  # A step may compute its reward in float32.

#: A row of the table, and what the environment did for its state and action.
Trial = tuple[int, Step]


class Tabled(Protocol):
    """What the comparison needs of an `MDP`."""

    _table: Table
    _names: Names

    @property
    def initial(self) -> Floats: ...


def compare_steps(mdp: Tabled, env: EnvCopy, starts: Ints) -> tuple[str | None, bool]:
    """Return what differs, if anything, and whether every reachable action was tried and agreed.

    A random walk comes first. It may never get far, so the copy is then put into each state in
    turn, provided that doing so reproduces the steps of the walk.
    """
    table, generator = mdp._table, random.Random(0)
    if (stray := starts[(starts < 0) | (starts >= table.n_states)]).size:
        return f"reset gave the index {stray[0]}, but there are {table.n_states} states", False
    budget = max(_MOST_OUTCOMES // table.longest_row, 1)
    trials = _walk(table, env, min(_WALK, budget), generator)
    if difference := _difference(mdp, trials):
        return difference, False
    rows, walked = _reachable_rows(table, starts), list(dict.fromkeys(row for row, _ in trials))
    generator.shuffle(walked)
    if env.can_move and not _difference(mdp, _jump(table, env, walked)):
        count = min(max(len(rows), _FEWEST_JUMPS), _MOST_JUMPS, budget)
        order = np.resize(np.random.default_rng(0).permutation(rows), count)
        trials += _jump(table, env, order.tolist())
    difference = _difference(mdp, trials)
    return difference, not difference and bool(np.isin(rows, [row for row, _ in trials]).all())


def _walk(table: Table, env: EnvCopy, count: int, generator: random.Random) -> list[Trial]:
    trials, state = [], None
    for _ in env.rounds(count):
        state = env.reset() if state is None else state
        if not 0 <= state < table.n_states:
            break
        row = generator.randrange(table.state_ptr[state], table.state_ptr[state + 1])
        trials.append((row, step := env.step(int(table.row_action[row]))))
        state = None if step.over else step.state
    return trials


def _jump(table: Table, env: EnvCopy, rows: list[int]) -> list[Trial]:
    trials: list[Trial] = []
    for number in env.rounds(len(rows)):
        if not trials or trials[-1][1].over:
            env.reset()
        env.move(int(table.row_state[row := rows[number]]))
        trials.append((row, env.step(int(table.row_action[row]))))
    return trials


def _reachable_rows(table: Table, starts: Ints) -> Ints:
    """Return the rows of the states in which an episode may have to act."""
    from scipy import sparse

    going_on = ~table.terminations()
    edges = table.sources()[going_on], table.successor[going_on]
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), (table.n_states,) * 2)
    distances = sparse.csgraph.dijkstra(graph, indices=np.unique(starts), min_only=True)
    return np.flatnonzero(np.isfinite(distances)[table.row_state])


def _difference(mdp: Tabled, trials: list[Trial]) -> str | None:
    """Describe the first step that the table rules out, or else an implausible frequency."""
    trials = [(row, step) for row, step in trials if step.terminated or step.state is not None]
    if not trials:
        return None
    table, rows = mdp._table, np.array([row for row, _ in trials])
    ptr, outcomes = gather_ranges(table.row_ptr, rows)
    # Each outcome of a trial's row beside the trial. Where an episode ends does not matter.
    seen = np.array([(step.state or 0, step.reward, step.terminated) for _, step in trials])
    state, reward, ended = np.repeat(seen, np.diff(ptr), axis=0).T
    paid = np.repeat(table.row_reward[rows], np.diff(ptr))
    paid += table.outcome_reward[outcomes] if table.outcome_reward.size else 0
    ends = table.terminated[outcomes] if table.terminated.size else False
    lands = (ends == ended) & (ends | (table.successor[outcomes] == state))
    fits = lands & np.isclose(reward, paid, **_REWARD_TOLERANCE)  # type: ignore[call-overload]
    probabilities = np.add.reduceat(fits * table.probability[outcomes], ptr[:-1])
    if not probabilities.all():
        k = int(probabilities.argmin())
        listed = paid[ptr[k] : ptr[k + 1]][lands[ptr[k] : ptr[k + 1]]]
        says = f"the reward {listed[0]:.9g}" if listed.size else "no such outcome"
        return f"{_describe(mdp, trials[k])}, where the table has {says}"
    outcome = np.minimum.reduceat(np.where(fits, outcomes, table.n_outcomes), ptr[:-1])
    _, first, counts = np.unique(outcome, return_index=True, return_counts=True)
    if (row := implausible_group(rows[first], counts, probabilities[first])) is None:
        return None
    total = np.count_nonzero(rows == row)
    worst = np.where(rows[first] == row, counts - total * probabilities[first], -np.inf).argmax()
    return (
        f"{_describe(mdp, trials[first[worst]])} {counts[worst]} times in {total}, where the table "
        f"has the probability {probabilities[first[worst]]:.3g}"
    )


def _describe(mdp: Tabled, trial: Trial) -> str:
    (row, step), names = trial, mdp._names
    if step.state is None:
        result = "terminated"
    else:
        known = 0 <= step.state < len(names.states)
        result = f"led to {names.state(step.state) if known else f'the index {step.state}'}"
    return f"{names.row(mdp._table, row)} paid {step.reward:.9g} and {result}"
