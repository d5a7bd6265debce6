"""The model that one question about a model checker's file makes."""

from dataclasses import replace

import numpy as np

from rsmdp._core import Bools, Floats, Graph, ModelError, Table
from rsmdp._labels import Labels, Names, some, unless_default
from rsmdp.io._labels import typed_start
from rsmdp.io.checkers._explicit import Explicit, Rewards
from rsmdp.io.checkers._layout import lay_out
from rsmdp.io.checkers._memory import cost_of_entering, for_twins_too, needs_memory, remembering
from rsmdp.io.checkers._question import (
    Question,
    is_label,
    listed,
    objective,
    reward_structure,
    target_states,
)
from rsmdp.model import (
    MDP,
    AnyModel,
    TimedMDP,
    assemble_model,
    bad_reward,
    check_time_passes,
    check_timings,
    finish,
    first_bad_reward,
    names_of,
    rates_of,
    read_start,
    table_of,
    weights_of_intervals,
    with_rates,
    with_set_columns,
    with_sink,
)


def model_of_explicit(explicit: Explicit, question: Question) -> AnyModel:
    """Return the model that ends at the target, and pays the reward or else 1 on arrival."""
    explicit.check()
    question = question._replace(
        target=None if question.target is None else listed(question.target),
        costs=listed(question.costs),
    )
    if question.costs and explicit.rate is not None:
        raise ModelError(
            "the file holds a model in continuous time, which cannot have further costs. Ask "
            "about one reward at a time"
        )

    if len(set(explicit.variables)) < len(explicit.variables):
        raise ModelError(f"the state variables {some(explicit.variables)} repeat a name")
    start = _start(explicit, question)
    rewards = objective(explicit, question)
    for name in listed(question.costs):
        if is_label(explicit, name):
            explicit, rewards, start = _with_chance_of(name, explicit, question, rewards, start)
    with np.errstate(all="ignore"):  # What is not finite is refused with the model.
        return _Builder(explicit, question, rewards).model(start)


def _names(explicit: Explicit, actions: Labels, minimize: bool) -> Names:
    if not isinstance(minimize, bool | np.bool_):
        raise ModelError(f"minimize must be True or False, not {minimize!r:.60}")
    states: Labels = range(explicit.n_states)
    if explicit.variables:
        states = unless_default(tuple(explicit.valuations))
    return Names(states, actions, tuple(explicit.variables) or None, minimize=bool(minimize))


def _start(explicit: Explicit, question: Question) -> Floats:
    """Start where the user says, or uniformly in the states labelled ``init``, or in the first."""
    if question.initial is not None:
        names = _names(explicit, (), question.minimize)
        return read_start(typed_start(question.initial, names.states), names)
    starts = np.unique(explicit.labels.get("init", ()))
    start = np.zeros(explicit.n_states)
    start[starts if len(starts) else 0] = 1 / max(len(starts), 1)
    return start


def _with_chance_of(
    label: str, explicit: Explicit, question: Question, rewards: Rewards | None, start: Floats
) -> tuple[Explicit, Rewards | None, Floats]:
    """Add a reward structure whose total is the chance of a label. That may double the states."""
    holds = target_states(explicit, label)
    if not needs_memory(explicit, holds, target_states(explicit, question.target), start):
        cost = cost_of_entering(explicit, holds)
        return replace(explicit, rewards={**explicit.rewards, label: lambda: cost}), rewards, start
    if rewards is not None:
        rewards = for_twins_too(rewards)
    return remembering(explicit, holds, label), rewards, np.pad(start, (0, len(start)))


class _Builder:
    """Fills a layout with a file's numbers.

    A target rests, and its loop ends the process. A state with no way out rests for ever.
    ``rewards`` is None for the probability of the target.
    """

    def __init__(self, explicit: Explicit, question: Question, rewards: Rewards | None) -> None:
        self._explicit = explicit
        self._question = question
        self._rewards = rewards
        self._in_target = target_states(explicit, question.target)
        self._target = np.flatnonzero(self._in_target)
        branch_rewards = None if rewards is None else rewards.branch
        if branch_rewards is not None:
            branch_rewards = self._signed(branch_rewards)
        self._layout = lay_out(explicit, self._in_target | _is_stuck(explicit), branch_rewards)

    def model(self, start: Floats) -> AnyModel:
        explicit = self._explicit
        layout = self._layout
        names = _names(explicit, layout.action_labels, self._question.minimize)
        terminal = () if self._rewards is None else self._target
        mdp = assemble_model(self._table(names), names, start, terminal)
        if explicit.rate is not None:
            return self._in_continuous_time(mdp, explicit.rate)

        if explicit.lower is not None:
            lower = layout.by_outcome(explicit.lower, 1.0)
            upper = layout.by_outcome(explicit.probability, 1.0)
            mdp = with_set_columns(mdp, {"lower": lower, "upper": upper}, has_probabilities=False)
        for name in listed(self._question.costs):
            mdp = mdp.with_costs(**{name: self._by_outcome(reward_structure(explicit, name))})
        return mdp

    def _table(self, names: Names) -> Table:
        """Return the checked table; in continuous time, that of the jumps."""
        explicit = self._explicit
        layout = self._layout
        successor = layout.by_outcome(explicit.successor, layout.resting)
        arrives = self._in_target.take(successor)
        row_reward, outcome_reward = self._payments(arrives)

        weights = explicit.probability
        if explicit.lower is not None:
            weights = weights_of_intervals(None, explicit.lower, weights)
        probability = layout.by_outcome(weights, 1.0)
        table = Table(
            state_ptr=layout.state_ptr,
            row_action=layout.row_action,
            row_ptr=layout.row_ptr,
            successor=successor,
            probability=probability,
            row_reward=self._signed(row_reward),
            outcome_reward=self._signed(outcome_reward),
            terminated=arrives,
        )
        normalize = self._question.normalize or explicit.lower is not None
        return finish(table, probability, names, normalize, explicit.advice_on_sums)

    def _payments(self, arrives: Bools) -> tuple[Floats, Floats]:
        """Return the table's rewards: by row, or else by outcome."""
        rewards = self._rewards
        if rewards is None:
            return np.zeros(len(self._layout.choices)), arrives.astype(float)
        if self._explicit.rate is not None:
            rewards = rewards._replace(state=None)  # That part is paid per unit of time.
        if rewards.branch is None:
            return self._by_row(rewards), np.empty(0)
        return np.zeros(len(self._layout.choices)), self._by_outcome(rewards)

    def _by_row(self, rewards: Rewards) -> Floats:
        """Return what the states and the choices pay. A target pays nothing."""
        paid = self._layout.by_row(rewards.choice, rewards.state)
        paid[self._layout.state_ptr[self._target]] = 0
        return paid

    def _by_outcome(self, rewards: Rewards) -> Floats:
        paid = self._layout.for_each_outcome(self._by_row(rewards))
        if rewards.branch is not None:
            paid += self._layout.by_outcome(rewards.branch, 0.0)
        return paid

    def _signed(self, amounts: Floats) -> Floats:
        """Turn costs into rewards, with no zero that is -0."""
        return 0.0 - amounts if self._question.minimize else amounts

    def _in_continuous_time(self, jumps: MDP, rate: Floats) -> TimedMDP:
        layout = self._layout
        table = table_of(jumps)
        instant = layout.for_each_row(_is_instant(self._explicit))
        instant[layout.loop_rows] = False

        rates = layout.by_outcome(rate, 0.0)
        if instant.any():
            np.copyto(rates, table.probability, where=layout.for_each_outcome(instant))
        if self._rewards is None:  # From a start in the target, its loop must happen to pay 1.
            rates[layout.row_ptr[layout.state_ptr[self._target]]] = 1
        check_timings(jumps, rates, "rate")

        of_states = None if self._rewards is None else self._rewards.state
        reward_rates = self._signed(self._by_row(Rewards(state=of_states)))
        reward_rates[instant] = 0
        row = first_bad_reward(reward_rates)
        if row is not None:
            raise ModelError(f"{names_of(jumps).row(table, row)}: {bad_reward(reward_rates[row])}")
        model = with_rates(jumps, rates, reward_rates, instant)
        check_time_passes(model, instant)
        return model


def _is_instant(explicit: Explicit) -> Bools:
    """Mark the states that have a choice which takes no time."""
    if explicit.markovian is None:
        return np.zeros(explicit.n_states, bool)
    return np.diff(explicit.state_ptr) > explicit.markovian


def _is_stuck(explicit: Explicit) -> Bools:
    """Mark the states that have no choice, or only rates of 0."""
    if explicit.rate is None or explicit.rate.all():
        return explicit.state_ptr[1:] == explicit.state_ptr[:-1]
    ptr = explicit.branch_ptr
    has_rate = np.logical_or.reduceat(np.append(explicit.rate != 0, False), ptr[:-1])
    has_rate &= ptr[1:] > ptr[:-1]
    return ~has_rate & ~_is_instant(explicit)


def can_idle(model: AnyModel) -> bool:
    """Whether some policy can go on for ever unpaid. There model checkers differ from us."""
    table = with_sink(table_of(model))
    unpaid_rows = table.largest_in_rows() == 0
    if isinstance(model, TimedMDP) and model.has_rates:
        reward_rates = rates_of(model).reward_rates
        unpaid_rows[: len(reward_rates)] &= reward_rates == 0
    component = Graph(table).end_components(unpaid_rows)[0]
    return bool((component[: model.n_states] >= 0).any())
