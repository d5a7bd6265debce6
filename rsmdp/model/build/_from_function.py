"""Find a model's states by following a function from the start, breadth first."""

import dataclasses
import itertools
import math
import sys
from array import array
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from numbers import Rational
from typing import NamedTuple

import numpy as np

from rsmdp._core import MAX_ACTIONS, Ints, ModelError, bad_probability, check_count, progress_bar
from rsmdp._labels import Label, Labels, is_numeric, natural_order, unless_default, without_numpy
from rsmdp.model._checks import MAX_REWARD, bad_reward
from rsmdp.model.build._numbering import BuilderArguments

#: The default of ``max_states``, which a search without end reaches in seconds.
USUAL_STATES = 10**6
#: More than this are better built by `MDP.from_dynamics`, which does not call Python for each.
MAX_FOUND_OUTCOMES = 10**8
MAX_ACTION_OUTCOMES = 10**6
# Labels that grow, as a history does, would fill the memory long before there are too many.
_MOST_LABEL_BYTES = 1 << 30
# And each takes longer to handle than the last. A label has *grown* by the parts that it has
# beyond twice those of a start and this many more.
_FREE_PARTS = 1000
# All labels together may grow by this many parts for each state allowed: a few seconds of work.
_GROWTH_PER_STATE = 3
# From so many states on, only one in so many is measured.
_MEASURED_STATES = 10_000
_MEASURING_STRIDE = 16

_CAP = "If the states never end, cap what grows, and round any floats in them"

_StepFunction = Callable[[Label, Label], object]
# The actions of every state, or a function that gives those of one.
_Actions = Iterable[Label] | Callable[[Label], Iterable[Label]]


class OutcomeForm(NamedTuple):
    """What ``step`` gives for each outcome: a weight, the next state, and then these numbers."""

    weight: str
    numbers: tuple[str, ...]

    def __str__(self) -> str:
        return f"({self.weight}, next_state, {', '.join(self.numbers)}), and optionally terminated"


STEPS = OutcomeForm("probability", ("reward",))
JUMPS = OutcomeForm("rate", ("reward",))
TIMED_STEPS = OutcomeForm("probability", ("reward", "duration"))


def explore(
    step: _StepFunction,
    start: Label,
    actions: _Actions,
    max_states: int,
    progress: bool | None,
    form: OutcomeForm,
) -> BuilderArguments:
    """Return the arguments of a builder from columns, for all that ``step`` reaches."""
    if not callable(step):
        raise ModelError(f"step must be a function of a state and an action, not {step!r:.60}")
    search = _Search(step, actions, check_count("max_states", max_states, 1), form)
    initial = _start_distribution(start)
    for label in initial:
        search.start_at(label)

    with progress_bar("exploring", None, 0, progress, "states", delay=1.0) as bar:
        for state in search.queue:  # It grows meanwhile.
            search.expand(state)
            bar.update()
    return search.arguments() | {"initial": initial}


def _start_distribution(start: Label) -> dict[Hashable, float]:
    """Read one state, a list of equally likely states, or a mapping to probabilities."""
    if isinstance(start, Mapping):
        if not start:
            raise ModelError("start is empty; expected a state, or a mapping to probabilities")
        return dict(start)
    is_list = isinstance(start, list) and len(start) > 0
    states = _hashable(start if is_list else [start], "start")
    return dict.fromkeys(states, 1 / len(set(states)))


class _StepError(Exception):
    """Something is wrong with what ``step`` gave. The caller adds the state and the action."""


class _Search:
    """The states and outcomes found so far. States and actions are numbered as they appear.

    Attributes:
        queue: The states that can be left, and so need outcomes, in the order of finding.
    """

    def __init__(
        self, step: _StepFunction, actions: _Actions, max_states: int, form: OutcomeForm
    ) -> None:
        self._step = step
        self._max_states = max_states
        self._form = form

        self.queue: list[int] = []
        self._is_queued = bytearray()
        self._state_index: dict[Hashable, int] = {}
        self._state_labels: list[Hashable] = []
        self._label_bytes = 0
        self._usual_parts = 0
        self._growth = 0

        self._action_function: Callable[[Label], Iterable[Label]] | None = None
        self._fixed_actions: list[Hashable] = []
        if callable(actions) and not np.iterable(actions):
            self._action_function = actions
        else:
            self._fixed_actions = _listed_actions(actions, "actions")
        self._action_index = {action: k for k, action in enumerate(self._fixed_actions)}

        # For each outcome in turn: its state, action and successor; its weight and other numbers.
        self._ids = array("i")
        self._numbers = array("d")
        self._terminated = bytearray()
        # For each further cost, its amount by outcome. Outcomes that leave it out pay 0.
        self._costs: dict[str, dict[int, object]] = defaultdict(dict)

    def start_at(self, label: Hashable) -> None:
        """Queue a start, whose size is then no sign of growth."""
        self._usual_parts = max(self._usual_parts, _FREE_PARTS + 2 * _count_parts(label))
        self.reach(label, terminated=False)

    def reach(self, label: Hashable, terminated: bool) -> int:
        """Return a state's index, and queue the state if the process goes on from it."""
        state = self._state_index.get(label)
        if state is None:
            state = len(self._state_labels)
            self._state_index[label] = state
            self._record_label(label)
            self._is_queued.append(False)
        if not (terminated or self._is_queued[state]):
            self._is_queued[state] = True
            self.queue.append(state)
        return state

    def _record_label(self, label: Hashable) -> None:
        """Keep the label of a new state, and add up its size."""
        count = len(self._state_labels)
        stride = 1 if count < _MEASURED_STATES else _MEASURING_STRIDE
        try:
            self._state_labels.append(without_numpy(label))
            if count % stride == 0:
                self._growth += stride * max(_count_parts(label) - self._usual_parts, 0)
        except RecursionError:
            raise _StepError(f"the labels keep growing: they are nested too deep. {_CAP}") from None
        self._label_bytes += sys.getsizeof(label)

    def expand(self, state: int) -> None:
        """Record the outcomes of each action of a state."""
        label = self._state_labels[state]
        for action in self._actions_of(label):
            try:
                action_index = self._action_index.setdefault(action, len(self._action_index))
                self._add_row(state, action_index, self._step(label, action))
                self._check_limits()
            except _StepError as error:
                raise ModelError(f"{_place(label, action)}: {error}") from None
            except MemoryError:
                raise
            except Exception as error:
                raise ModelError(f"{_place(label, action)}: step raised {error!r:.200}") from error

    def _actions_of(self, label: Hashable) -> list[Hashable]:
        if self._action_function is None:
            return self._fixed_actions
        name = f"actions({_shown(label)})"
        try:
            return _listed_actions(self._action_function(label), name)
        except (ModelError, MemoryError):
            raise
        except Exception as error:
            raise ModelError(f"state {_shown(label)}: actions raised {error!r:.200}") from error

    def _add_row(self, state: int, action: int, outcomes: object) -> None:
        """Record what ``step`` gave for one state and action."""
        if not hasattr(outcomes, "__iter__"):
            raise _StepError(f"step returned {outcomes!r:.60}; it must yield or list {self._form}")
        n_before = len(self._terminated)
        for count, outcome in enumerate(outcomes):
            costs = None
            if self._form is STEPS and _ends_with_costs(outcome):
                *outcome, costs = outcome
            numbers, next_label, terminated = _read_outcome(outcome, self._form)
            if count == MAX_ACTION_OUTCOMES:
                raise _StepError(
                    f"step gave more than {count:,} outcomes, the limit for one action. Cut off "
                    "an unbounded distribution"
                )
            if numbers[0] == 0:  # Its weight: it cannot happen.
                continue
            if costs:
                for name, cost in costs.items():
                    self._costs[name][len(self._terminated)] = cost
            self._ids.extend((state, action, self.reach(next_label, terminated)))
            self._numbers.extend(numbers)
            self._terminated.append(terminated)

        if len(self._terminated) > n_before:
            return
        if self._form is not JUMPS:
            raise _StepError(
                "step gave no outcome with a positive probability; leave the action out"
            )
        # With no jump the process stays for ever: record one to the same state, at the rate 0.
        self._ids.extend((state, action, state))
        self._numbers.extend((0.0, 0.0))
        self._terminated.append(False)

    def _check_limits(self) -> None:
        if len(self._state_labels) > self._max_states:
            limit = f"more than {self._max_states:,} states, the limit that max_states sets"
        elif len(self._terminated) > MAX_FOUND_OUTCOMES:
            limit = f"more than {MAX_FOUND_OUTCOMES:,} outcomes, the limit (see MDP.from_dynamics)"
        elif self._label_bytes > _MOST_LABEL_BYTES:
            limit = f"labels of more than {_MOST_LABEL_BYTES >> 30} GiB in all, the limit"
        elif self._growth > _GROWTH_PER_STATE * max(self._max_states, USUAL_STATES):
            limit = "labels that keep growing, past a limit that a larger max_states raises"
        else:
            return
        raise _StepError(
            f"the search has found {limit}. The latest state is {_shown(self._state_labels[-1])}. "
            f"{_CAP}"
        )

    def arguments(self) -> BuilderArguments:
        """Return all that was found as columns, with the labels in their final order."""
        state, action, successor = np.frombuffer(self._ids, np.intc).reshape(-1, 3).T
        titles = (self._form.weight, *self._form.numbers)
        numbers = np.frombuffer(self._numbers).reshape(-1, len(titles)).T
        found_actions = [without_numpy(label) for label in self._action_index]
        state_labels, new_state = _ordered(self._state_labels, may_sort=True)
        action_labels, new_action = _ordered(found_actions, may_sort=not self._fixed_actions)

        arguments: BuilderArguments = {
            "state": new_state[state],
            "action": new_action[action],
            "next_state": new_state[successor],
            **dict(zip(titles, numbers, strict=True)),
            "terminated": np.frombuffer(self._terminated, bool),
            "state_labels": state_labels,
            "action_labels": action_labels,
        }
        if self._costs:
            arguments["costs"] = {
                name: [amounts.get(outcome, 0.0) for outcome in range(len(state))]
                for name, amounts in self._costs.items()
            }
        return arguments


def _place(state: Hashable, action: Hashable) -> str:
    return f"state {_shown(state)}, action {_shown(action)}"


def _shown(label: Hashable) -> str:
    try:
        return f"{label!r:.100}"
    except (ValueError, RecursionError):  # Python prints no huge integer, and no deep nesting.
        return "(too large to show)"


def _count_parts(label: object) -> int:
    """Measure a label: 1 for each item in it, and for every few letters or bits of one."""
    if isinstance(label, int):
        return 1 + label.bit_length() // 4
    if isinstance(label, str | bytes):
        return 1 + len(label) // 4
    if isinstance(label, tuple | frozenset):
        return 1 + sum(map(_count_parts, label))
    if isinstance(label, Rational):
        return _count_parts((int(label.numerator), int(label.denominator)))
    if dataclasses.is_dataclass(label) and not isinstance(label, type):
        compared = [field.name for field in dataclasses.fields(label) if field.compare]
        return 1 + sum(_count_parts(getattr(label, name)) for name in compared)
    return 1


def _ends_with_costs(outcome: object) -> bool:
    return isinstance(outcome, tuple | list) and len(outcome) > 0 and isinstance(outcome[-1], dict)


def _read_outcome(outcome: object, form: OutcomeForm) -> tuple[list[float], Hashable, bool]:
    """Return the weight and the other numbers, the next state, and whether it terminates."""
    n_required = 2 + len(form.numbers)
    if not (isinstance(outcome, tuple | list) and n_required <= len(outcome) <= n_required + 1):
        raise _StepError(f"step gave {outcome!r:.80}; it must yield or list {form}")
    next_label = outcome[1]
    terminated = outcome[n_required] if len(outcome) > n_required else False
    try:
        # Adding 0 refuses text, which float would read.
        numbers = [float(each + 0) for each in (outcome[0], *outcome[2:n_required])]
        is_readable = terminated in (0, 1)
    except (TypeError, ValueError, OverflowError):
        is_readable = False
    if not is_readable:
        message = f"step gave {outcome!r:.80}; expected {form}, in that order"
        if len(outcome) == 4 and form is not TIMED_STEPS and isinstance(terminated, int | float):
            message += "; for durations, use TimedMDP.from_function with durations=True"
        raise _StepError(message)

    weight, reward = numbers[0], numbers[1]
    if not 0 <= weight < math.inf:
        raise _StepError(bad_probability(weight).replace("probability", form.weight))
    if weight and not abs(reward) <= MAX_REWARD:
        raise _StepError(bad_reward(reward))
    try:
        hash(next_label)
    except TypeError:
        raise _StepError(
            f"the next state {next_label!r:.80} is not hashable; use a tuple"
        ) from None
    if isinstance(next_label, float) and math.isnan(next_label):
        raise _StepError("the next state is NaN")
    return numbers, next_label, bool(terminated)


def _listed_actions(actions: object, name: str) -> list[Hashable]:
    """Return the distinct actions of a collection."""
    if isinstance(actions, str) or not np.iterable(actions):
        raise ModelError(f"{name} is {actions!r:.60}; expected a list of actions")
    listed = _hashable(itertools.islice(actions, MAX_ACTIONS + 1), name)
    if not listed:
        raise ModelError(
            f"{name} is empty: the state has no action. Give it one, or mark the outcomes that "
            "reach it as terminated"
        )
    if len(listed) > MAX_ACTIONS:
        raise ModelError(f"{name} has more than {MAX_ACTIONS:,} actions, the limit")
    # The order of a set of text changes from run to run, and would decide between tied actions.
    if isinstance(actions, set | frozenset):
        return sorted(listed, key=natural_order)
    return list(dict.fromkeys(listed))


def _hashable(labels: Iterable[Label], name: str) -> list[Hashable]:
    listed = list(labels)
    try:
        hash(tuple(listed))
    except TypeError:
        raise ModelError(f"{name} must be hashable, such as text, numbers or tuples") from None
    return listed


def _ordered(labels: list[Label], may_sort: bool) -> tuple[Labels, Ints]:
    """Sort labels made of numbers, and leave others as found. Also return each one's new index."""
    order = list(range(len(labels)))
    if may_sort and all(map(is_numeric, labels)):
        with suppress(TypeError):  # Numbers beside tuples have no order.
            order = sorted(order, key=labels.__getitem__)
    return unless_default([labels[k] for k in order]), np.argsort(order).astype(np.int32)
