"""What the other packages of rsmdp may ask of any solution, whatever its kind."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from rsmdp._core import Bounded, Floats
from rsmdp.policies import Policy

Values = TypeVar("Values", float, Floats)


class _Shown(Protocol):
    def __call__(self, found: Bounded[Values]) -> Bounded[Values]: ...


@dataclass(frozen=True)
class SolutionInternals:
    """The record that ``internals(solution)`` returns.

    Each entry is the solution's private member of the same name: outside the class, write
    ``internals(solution).as_policy()`` for ``solution._as_policy()``, and
    ``internals(solution).noun`` for ``solution._noun``. For the noun of a class of solutions, call
    `noun_of`. A package below this one knows a solution by the ``as_policy`` of its record.

    Whatever reads the arrays is a function, so the record costs nothing to make, and can be made
    of a damaged solution that has yet to be checked.

    Attributes:
        noun: ``"value"`` or ``"gain"``: the field that holds the values.
        shown_noun: What people call the values, such as ``"cost per step"``.
        as_policy: Returns the policy in the form that `read_policy` gives.
        by_state: Returns the (S,) values at time 0, or None if only the start has a value.
        widest_gap: Returns the greatest distance between a lower bound and its upper bound.
        has_one_value: Returns whether one number is known to serve for all states.
        shown: Turns values and bounds into costs, if the model was given as costs.
        decisions: Takes a label for each action, and returns the (T, S) labels that the policy
            chooses, with None in terminal states.
        table: Yields the header of a CSV file, and then a row for each decision.
        check: Raises `ValueError` unless the fields fit together.
    """

    noun: str
    shown_noun: str
    as_policy: Callable[[], Policy]
    by_state: Callable[[], Bounded[Floats] | None]
    widest_gap: Callable[[], float]
    has_one_value: Callable[[], bool]
    shown: _Shown
    decisions: Callable[[Iterable[object]], np.ndarray]
    table: Callable[[], Iterator[Sequence[object]]]
    check: Callable[[], None]
