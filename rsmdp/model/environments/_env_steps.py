"""Step a copy of an environment, and find a step that its table does not explain."""

import random
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Ints, Table, gather_ranges
from rsmdp._environments import EnvCopy, Step
from rsmdp._labels import Names
from rsmdp.model.environments._frequencies import implausible_group

# At 10 to 20 µs a step, these keep the check to some tens of milliseconds.
_WALK_STEPS = 500
_FEWEST_PLACED_STEPS = 1500
_MOST_PLACED_STEPS = 3000  # Enough for each action in each state of Taxi.
_MOST_OUTCOMES = 10**6  # That the steps are compared with, which limits those of dense models.
# A step may compute its reward in float32.
_REWARD_RTOL = 1e-6
_REWARD_ATOL = 1e-9


class Comparison(NamedTuple):
    """What differs, if anything, and whether every reachable action was tried and agreed."""

    difference: str | None
    all_agree: bool


class _Trial(NamedTuple):
    """A row of the table, and what the environment did for its state and action."""

    row: int
    step: Step


def compare_steps(table: Table, names: Names, env: EnvCopy, starts: Ints) -> Comparison:
    """Compare the environment's steps with the table.

    A random walk comes first. It may never get far, so the copy is then placed in each state in
    turn, provided that doing so reproduces the steps of the walk.
    """
    stray = starts[(starts < 0) | (starts >= table.n_states)]
    if stray.size:
        cause = f"reset gave the index {stray[0]}, but there are {table.n_states} states"
        return Comparison(cause, False)

    generator = random.Random(0)
    most_steps = max(_MOST_OUTCOMES // table.longest_row, 1)
    trials = _walk(table, env, min(_WALK_STEPS, most_steps), generator)
    difference = _difference(table, names, trials)
    if difference:
        return Comparison(difference, False)

    reachable = _reachable_rows(table, starts)
    walked = list(dict.fromkeys(trial.row for trial in trials))
    generator.shuffle(walked)
    if env.can_move:
        repeated = _place_and_step(table, env, walked)
        if not _difference(table, names, repeated):
            count = min(max(len(reachable), _FEWEST_PLACED_STEPS), _MOST_PLACED_STEPS, most_steps)
            rows = np.resize(np.random.default_rng(0).permutation(reachable), count)
            trials += _place_and_step(table, env, rows.tolist())

    difference = _difference(table, names, trials)
    all_tried = bool(np.isin(reachable, [trial.row for trial in trials]).all())
    return Comparison(difference, all_tried and not difference)


def _walk(table: Table, env: EnvCopy, count: int, generator: random.Random) -> list[_Trial]:
    """Take random actions, and reset after each episode."""
    trials = []
    state = None
    for _ in env.rounds(count):
        if state is None:
            state = env.reset()
        if not 0 <= state < table.n_states:
            break
        row = generator.randrange(table.state_ptr[state], table.state_ptr[state + 1])
        step = env.step(int(table.row_action[row]))
        trials.append(_Trial(row, step))
        state = None if step.over else step.state
    return trials


def _place_and_step(table: Table, env: EnvCopy, rows: list[int]) -> list[_Trial]:
    """For each row, put the environment in its state and take its action."""
    trials: list[_Trial] = []
    for number in env.rounds(len(rows)):
        if not trials or trials[-1].step.over:
            env.reset()
        row = rows[number]
        env.move(int(table.row_state[row]))
        trials.append(_Trial(row, env.step(int(table.row_action[row]))))
    return trials


def _reachable_rows(table: Table, starts: Ints) -> Ints:
    """Return the rows of the states in which an episode may have to act."""
    from scipy import sparse

    goes_on = ~table.terminations()
    source = table.sources()[goes_on]
    target = table.successor[goes_on]
    shape = (table.n_states, table.n_states)
    graph = sparse.csr_array((np.ones(len(source)), (source, target)), shape)
    distances = sparse.csgraph.dijkstra(graph, indices=np.unique(starts), min_only=True)
    return np.flatnonzero(np.isfinite(distances)[table.row_state])


class _Candidates(NamedTuple):
    """The outcomes that the table lists for each trial. Trial k has ``ptr[k]:ptr[k + 1]``.

    Attributes:
        lands_alike: Whether the outcome and the step both terminate, or go on in the same state.
        fits: Whether they also pay the same.
    """

    ptr: Ints
    outcome: Ints
    reward: Floats
    lands_alike: Bools
    fits: Bools


def _candidates(table: Table, rows: Ints, steps: list[Step]) -> _Candidates:
    ptr, outcome = gather_ranges(table.row_ptr, rows)
    counts = np.diff(ptr)
    seen = np.array([(step.state or 0, step.reward, step.terminated) for step in steps])
    seen_state, seen_reward, seen_terminated = np.repeat(seen, counts, axis=0).T

    reward = np.repeat(table.row_reward[rows], counts)
    if table.outcome_reward.size:
        reward += table.outcome_reward[outcome]
    terminated = table.terminated[outcome] if table.terminated.size else False
    same_state = table.successor[outcome] == seen_state
    lands_alike = (terminated == seen_terminated) & (terminated | same_state)
    pays_alike = np.isclose(seen_reward, reward, rtol=_REWARD_RTOL, atol=_REWARD_ATOL)
    return _Candidates(ptr, outcome, reward, lands_alike, lands_alike & pays_alike)


def _difference(table: Table, names: Names, trials: list[_Trial]) -> str | None:
    """Describe the first step that the table rules out, or else an implausible frequency."""
    trials = [each for each in trials if each.step.terminated or each.step.state is not None]
    if not trials:
        return None
    rows = np.array([trial.row for trial in trials])
    ptr, outcome, reward, lands_alike, fits = _candidates(table, rows, [t.step for t in trials])

    probability = np.add.reduceat(fits * table.probability[outcome], ptr[:-1])
    if not probability.all():
        ruled_out = int(probability.argmin())
        span = slice(ptr[ruled_out], ptr[ruled_out + 1])
        listed = reward[span][lands_alike[span]]
        expected = f"the reward {listed[0]:.9g}" if listed.size else "no such outcome"
        return f"{_describe(table, names, trials[ruled_out])}, where the table has {expected}"

    # Count the trials by the first outcome that fits, and keep one trial of each as its example.
    first_fit = np.minimum.reduceat(np.where(fits, outcome, table.n_outcomes), ptr[:-1])
    _, examples, counts = np.unique(first_fit, return_index=True, return_counts=True)
    row = implausible_group(rows[examples], counts, probability[examples])
    if row is None:
        return None
    n_trials = np.count_nonzero(rows == row)
    excess = counts - n_trials * probability[examples]
    worst = np.where(rows[examples] == row, excess, -np.inf).argmax()
    example = examples[worst]
    return (
        f"{_describe(table, names, trials[example])} {counts[worst]} times in {n_trials}, where "
        f"the table has the probability {probability[example]:.3g}"
    )


def _describe(table: Table, names: Names, trial: _Trial) -> str:
    state = trial.step.state
    if state is None:
        result = "terminated"
    elif 0 <= state < len(names.states):
        result = f"led to {names.state(state)}"
    else:
        result = f"led to the index {state}"
    return f"{names.row(table, trial.row)} paid {trial.step.reward:.9g} and {result}"
