"""Find a model's states by following a function from the start, breadth first."""

import itertools
import sys
from array import array
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import numpy as np

from rsmdp._core import MAX_ACTIONS, Ints, ModelError, bad_probability, check_count, progress_bar
from rsmdp._labels import Labels, is_numeric, natural_order, unless_default, without_numpy
from rsmdp.model._checks import MAX_REWARD, bad_reward

#: The default of ``max_states``, which a search without end reaches in seconds.
USUAL_STATES = 10**6
#: More than this are better built by `MDP.from_dynamics`, which does not call Python for each.
MAX_FOUND_OUTCOMES = 10**8
MAX_ACTION_OUTCOMES = 10**6
# Labels that grow, as a history does, would fill the memory long before there are too many.
_MOST_LABEL_BYTES = 1 << 30


class Yields(NamedTuple):
    """What ``step`` gives for each outcome: a weight, the next state, and then these numbers."""

    weight: str
    numbers: tuple[str, ...]

    def __str__(self) -> str:
        return f"({self.weight}, next_state, {', '.join(self.numbers)}), and optionally terminated"


STEPS, JUMPS = Yields("probability", ("reward",)), Yields("rate", ("reward",))
TIMED_STEPS = Yields("probability", ("reward", "duration"))


def explore(
    step: Callable[..., Any],
    start: Any,
    actions: Any,
    max_states: Any,
    progress: bool | None,
    yields: Yields,
) -> dict[str, Any]:
    """Return the arguments of a builder from columns, for all that ``step`` reaches."""
    if not callable(step):
        raise ModelError(f"step must be a function of a state and an action, not {step!r:.60}")
    search = _Search(step, actions, check_count("max_states", max_states, 1), yields)
    if isinstance(start, list) and start:
        start = dict.fromkeys(_hashable(start, "start"), 1 / len(set(start)))
    chances = start if isinstance(start, Mapping) else dict.fromkeys(_hashable([start], "start"), 1)
    if not chances:
        raise ModelError("start is empty; expected a state, or a mapping to probabilities")
    for label in chances:
        search.reach(label, False)
    with progress_bar("exploring", None, 0, progress, "states", delay=1.0) as bar:
        for state in search.waiting:  # It grows meanwhile.
            search.expand(state)
            bar.update()
    return search.arguments() | {"initial": dict(chances)}


class _Search:
    """The states and outcomes found so far. Both kinds of label are numbered as they appear."""

    def __init__(
        self, step: Callable[..., Any], actions: Any, max_states: int, yields: Yields
    ) -> None:
        self._yields = yields
        self._costs: dict[str, dict[int, Any]] = defaultdict(dict)
        self._step, self._max_states, self._label_bytes = step, max_states, 0
        self._states: dict[Hashable, int] = {}
        self._actions: dict[Hashable, int] = {}
        self._labels: list[Hashable] = []
        self._is_waiting = bytearray()
        #: The states that can be left, and so need outcomes.
        self.waiting: list[int] = []
        self._ids, self._numbers, self._ends = array("i"), array("d"), bytearray()
        self._fixed = (
            None if callable(actions) and not np.iterable(actions) else _listed(actions, "actions")
        )
        self._offered = actions
        self._actions.update((action, k) for k, action in enumerate(self._fixed or ()))

    def reach(self, label: Hashable, terminated: bool) -> int:
        if (state := self._states.get(label)) is None:
            state = self._states[label] = len(self._labels)
            self._labels.append(without_numpy(label))
            self._is_waiting.append(False)
            self._label_bytes += sys.getsizeof(label)
        if not (terminated or self._is_waiting[state]):
            self._is_waiting[state] = True
            self.waiting.append(state)
        return state

    def expand(self, state: int) -> None:
        label = self._labels[state]
        for action in self._fixed or self._actions_of(label):
            try:
                self._add(
                    state,
                    self._actions.setdefault(action, len(self._actions)),
                    self._step(label, action),
                )
            except _Fault as fault:
                raise ModelError(f"{_place(label, action)}: {fault}") from None
            except MemoryError:
                raise
            except Exception as error:
                raise ModelError(f"{_place(label, action)}: step raised {error!r:.200}") from error

    def _actions_of(self, label: Hashable) -> list[Hashable]:
        place = f"actions({label!r:.100})"
        try:
            return _listed(self._offered(label), place)
        except (ModelError, MemoryError):
            raise
        except Exception as error:
            raise ModelError(f"state {label!r:.100}: actions raised {error!r:.200}") from error

    def _add(self, state: int, action: int, outcomes: Any) -> None:
        if not hasattr(outcomes, "__iter__"):
            raise _Fault(f"step returned {outcomes!r:.60}; it must yield or list {self._yields}")
        first = len(self._ends)
        for count, outcome in enumerate(outcomes):
            costs = None
            if (
                self._yields is STEPS
                and isinstance(outcome, tuple | list)
                and isinstance(outcome[-1:] and outcome[-1], dict)
            ):
                *outcome, costs = outcome
            numbers, after, terminated = _checked(outcome, self._yields)
            if count == MAX_ACTION_OUTCOMES:
                raise _Fault(
                    f"step gave more than {count:,} outcomes, the limit for one action. Cut off "
                    "an unbounded distribution"
                )
            if numbers[0]:
                for name, cost in costs.items() if costs else ():
                    self._costs[name][len(self._ends)] = cost
                self._ids.extend((state, action, self.reach(after, terminated)))
                self._numbers.extend(numbers)
                self._ends.append(terminated)
        if len(self._ends) == first and self._yields is JUMPS:  # The process stays for ever.
            self._ids.extend((state, action, state))
            self._numbers.extend((0.0, 0.0))
            self._ends.append(False)
        if len(self._ends) == first:
            raise _Fault("step gave no outcome with a positive probability; leave the action out")
        if (
            len(self._labels) > self._max_states
            or len(self._ends) > MAX_FOUND_OUTCOMES
            or self._label_bytes > _MOST_LABEL_BYTES
        ):
            self._give_up()

    def _give_up(self) -> NoReturn:
        if len(self._labels) > self._max_states:
            limit = f"more than {self._max_states:,} states, the limit that max_states sets"
        elif len(self._ends) > MAX_FOUND_OUTCOMES:
            limit = f"more than {MAX_FOUND_OUTCOMES:,} outcomes, the limit (see MDP.from_dynamics)"
        else:
            limit = f"labels of more than {_MOST_LABEL_BYTES >> 30} GiB in all, the limit"
        raise _Fault(
            f"the search has found {limit}. The latest state is {self._labels[-1]!r:.100}. If "
            "the states never end, cap what grows, and round any floats in them"
        )

    def arguments(self) -> dict[str, Any]:
        state, action, successor = np.frombuffer(self._ids, np.intc).reshape(-1, 3).T
        titles = self._yields.weight, *self._yields.numbers
        numbers = np.frombuffer(self._numbers).reshape(-1, len(titles)).T
        states, state_place = _ordered(self._labels, True)
        actions, action_place = _ordered(list(map(without_numpy, self._actions)), not self._fixed)
        costs = {
            name: [paid.get(k, 0.0) for k in range(len(state))]
            for name, paid in self._costs.items()
        }
        return {
            **({"costs": costs} if costs else {}),
            "state": state_place[state],
            "action": action_place[action],
            "next_state": state_place[successor],
            **dict(zip(titles, numbers, strict=True)),
            "terminated": np.frombuffer(self._ends, bool),
            "state_labels": states,
            "action_labels": actions,
        }


class _Fault(Exception):
    """Something is wrong with what ``step`` gave. The caller adds the place."""


def _place(state: Hashable, action: Hashable) -> str:
    return f"state {state!r:.100}, action {action!r:.100}"


def _checked(outcome: Any, yields: Yields) -> tuple[list[float], Hashable, bool]:
    """Return the weight and the other numbers, the next state, and whether it terminates."""
    size = 2 + len(yields.numbers)
    if not (isinstance(outcome, tuple | list) and size <= len(outcome) <= size + 1):
        raise _Fault(f"step gave {outcome!r:.80}; it must yield or list {yields}")
    after, terminated = outcome[1], outcome[size] if len(outcome) > size else False
    try:  # Adding 0 refuses text, which float would read.
        numbers = [float(each + 0) for each in (outcome[0], *outcome[2:size])]
        if terminated not in (0, 1):
            raise TypeError
    except (TypeError, ValueError, OverflowError):
        hint = "; for durations, use TimedMDP.from_function with durations=True"
        hint *= len(outcome) == 4 and size == 3 and isinstance(terminated, int | float)
        raise _Fault(f"step gave {outcome!r:.80}; expected {yields}, in that order{hint}") from None
    if not 0 <= numbers[0] < np.inf:
        raise _Fault(bad_probability(numbers[0]).replace("probability", yields.weight))
    if numbers[0] and not abs(numbers[1]) <= MAX_REWARD:
        raise _Fault(bad_reward(numbers[1]))
    try:
        hash(after)
    except TypeError:
        raise _Fault(f"the next state {after!r:.80} is not hashable; use a tuple") from None
    if isinstance(after, float) and after != after:
        raise _Fault("the next state is NaN")
    return numbers, after, bool(terminated)


def _listed(actions: Any, name: str) -> list[Hashable]:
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
    is_set = isinstance(actions, set | frozenset)
    return sorted(listed, key=natural_order) if is_set else list(dict.fromkeys(listed))


def _hashable(labels: Iterable[Any], name: str) -> list[Hashable]:
    listed = list(labels)
    try:
        hash(tuple(listed))
    except TypeError:
        raise ModelError(f"{name} must be hashable, such as text, numbers or tuples") from None
    return listed


def _ordered(labels: list[Hashable], may_sort: bool) -> tuple[Labels, Ints]:
    """Sort labels made of numbers, and leave others as found. Also return each one's new place."""
    order = list(range(len(labels)))
    if may_sort and all(map(is_numeric, labels)):
        with suppress(TypeError):  # Numbers beside tuples have no order.
            order = sorted(order, key=labels.__getitem__)  # type: ignore[arg-type]
    return unless_default([labels[k] for k in order]), np.argsort(order).astype(np.int32)
