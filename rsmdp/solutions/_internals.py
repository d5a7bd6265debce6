"""What the other packages of rsmdp may ask of any solution, whatever its kind."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from rsmdp._core import Bounded, Floats
from rsmdp._labels import Names
from rsmdp.policies import Policy
from rsmdp.solutions._proof import Proof

Values = TypeVar("Values", float, Floats)


class Limit(NamedTuple):
    """A further cost or a risk: what the policy attains, and its limit and price if it has them."""

    name: str | None
    attained: float
    limit: float | None
    price: float | None
    at_least: float | None = None
    #: What is proven in place of close bounds.
    notes: tuple[str, ...] = ()


class _Shown(Protocol):
    def __call__(self, found: Bounded[Values]) -> Bounded[Values]: ...


@dataclass(frozen=True)
class SolutionInternals:
    """The record that ``internals(solution)`` returns.

    Each entry is the solution's private member of the same name: outside the class, write
    ``internals(solution).as_policy()`` for ``solution._as_policy()``. For the noun of a class of
    solutions, call `noun_of`. A package below this one knows a solution by the ``as_policy`` of its
    record.

    Whatever reads the arrays is a function, so the record costs nothing to make, and can be made
    of a damaged solution that has yet to be checked.

    Attributes:
        noun: ``"value"`` or ``"gain"``: the field that holds the values.
        shown_noun: What people call the values, such as ``"cost per step"``.
        may_randomise: Whether the optimum itself may need random choices, as it may under limits.
        names: Returns its labels, and the names of their variables.
        as_policy: Returns the policy in the form that `read_policy` gives.
        by_state: Returns the (S,) values at time 0, or None if only the start has a value.
        from_start: Returns the value from the model's start, or None if there is none.
        widest_gap: Returns the greatest distance between a lower bound and its upper bound.
        has_one_value: Returns whether one number is known to serve for all states.
        shown: Turns values and bounds into costs, if the model was given as costs.
        curves: Returns the (S,) numbers to plot by state, as people read them and by title: the
            values at time 0, and then any bias. There are none if only the start has a value.
        history: Returns the (iterations, 2) bounds after each sweep, or None if it keeps none.
        limits: Returns its further costs and its risk, or None if its criterion takes no limits.
        decisions: Takes a label for each action, and returns the (T, S) labels that the policy
            chooses, with None in terminal states.
        table: Yields the header of a CSV file, and then a row for each decision.
        check: Raises `ValueError` unless the fields fit together.
        proof: Its further certificates. A copy made by `dataclasses.replace` starts with none.
    """

    noun: str
    shown_noun: str
    may_randomise: bool
    names: Callable[[], Names]
    as_policy: Callable[[], Policy]
    by_state: Callable[[], Bounded[Floats] | None]
    from_start: Callable[[], Bounded[float] | None]
    widest_gap: Callable[[], float]
    has_one_value: Callable[[], bool]
    shown: _Shown
    curves: Callable[[], dict[str, Floats]]
    history: Callable[[], Floats | None]
    limits: Callable[[], list[Limit] | None]
    decisions: Callable[[Iterable[object]], np.ndarray]
    table: Callable[[], Iterator[Sequence[object]]]
    check: Callable[[], None]
    proof: Proof
