"""The limits on a model's further costs, from above and from below."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from rsmdp._core import (
    Bounded,
    ConvergenceError,
    Floats,
    InfeasibleError,
    ModelError,
    check_number,
    internals,
)
from rsmdp._labels import did_you_mean, printable, some
from rsmdp.model import MDP

_ENDLESS = (
    ". Policies that never end do not count until termination; they do under a discount, a horizon "
    "or the long run"
)


class CostLimit(NamedTuple):
    """The requirement ``sign · cost ≤ sign · limit``. The sign is −1 for a limit from below."""

    name: str
    sign: float
    limit: float

    def __str__(self) -> str:
        relation = "≤" if self.sign > 0 else "≥"
        return f"{printable(self.name)} {relation} {self.limit:.9g}"

    def signed(self, cost: Bounded[float]) -> Bounded[float]:
        """Return the cost and its bounds times the sign."""
        return cost if self.sign > 0 else Bounded(-cost.value, -cost.upper, -cost.lower)


@dataclass(frozen=True)
class CostLimits:
    """All the limits on costs of one problem.

    The solvers know only limits from above. They get each cost times its sign, the *signed cost*.
    """

    at_most: dict[str, float]
    at_least: dict[str, float]

    def __iter__(self) -> Iterator[CostLimit]:
        for name, limit in self.at_most.items():
            yield CostLimit(name, 1.0, limit)
        for name, limit in self.at_least.items():
            yield CostLimit(name, -1.0, limit)

    def __len__(self) -> int:
        return len(self.at_most) + len(self.at_least)

    def __str__(self) -> str:
        return ", ".join(map(str, self))

    @property
    def signed_limits(self) -> Floats:
        """The most that each signed cost may be."""
        return np.array([each.sign * each.limit for each in self])

    def signed_costs(self, mdp: MDP) -> list[Floats]:
        """Return, for each limit, the signed cost of each outcome."""
        costs = internals(mdp).costs
        return [costs[each.name] if each.sign > 0 else -costs[each.name] for each in self]

    def costs_by_name(self, signed_costs: Floats) -> dict[str, float]:
        pairs = zip(self, signed_costs.tolist(), strict=True)
        return {each.name: each.sign * cost + 0.0 for each, cost in pairs}

    def prices_by_name(self, prices: Floats) -> dict[str, float]:
        """Return what raising each limit by one unit adds: at most 0 for one from below."""
        by_name = {each.name: 0.0 for each in self}
        for each, price in zip(self, prices.tolist(), strict=True):
            by_name[each.name] += each.sign * price
        return by_name

    def by_name(self) -> dict[str, float]:
        """Return each limit. A cost that has two gets the one from above."""
        return self.at_least | self.at_most

    def not_met(
        self, signed_costs: Floats, *, is_proven: bool, only_proper: bool = False
    ) -> Exception:
        """Return the error for limits that were not met, where ``signed_costs`` came closest.

        ``only_proper`` says that policies which never end exist, and were left out.
        """
        eased = CostLimits({}, {})
        for each, cost in zip(self, signed_costs.tolist(), strict=True):
            side = eased.at_most if each.sign > 0 else eased.at_least
            side[each.name] = each.sign * max(cost, each.sign * each.limit) + 0.0

        among, left_out = policies_in_words(only_proper=only_proper)
        if not is_proven:
            return ConvergenceError(
                f"no policy{among} was found with {self}, nor proven impossible. {eased} can be "
                f"met{left_out}"
            )

        lowered = {name: low for name, low in eased.at_least.items() if low < self.at_least[name]}
        return InfeasibleError(
            f"no policy{among} has {self}. The closest that can be met is {eased}{left_out}",
            eased.by_name() | lowered,
        )


def policies_in_words(*, only_proper: bool) -> tuple[str, str]:
    """Return what an error adds after "no policy" and at its end, if endless ones were left out."""
    return (" that surely ends or comes to rest", _ENDLESS) if only_proper else ("", "")


def check_cost(mdp: MDP, name: str) -> str:
    """Return the name, provided that the model has such a cost."""
    known = internals(mdp).costs
    if name not in known:
        names = list(known)
        advice = f"it has {some(names)}" if names else "add one with with_costs"
        raise ModelError(f"the model has no cost {name!r}{did_you_mean(name, names)}; {advice}")
    return name


def read_limits(mdp: MDP, at_most: object, at_least: object) -> CostLimits:
    """Check the arguments ``limits`` and ``at_least``."""
    limits = CostLimits(
        _read_side(mdp, "limits", at_most, math.inf),
        _read_side(mdp, "at_least", at_least, -math.inf),
    )
    for name, least in limits.at_least.items():
        most = limits.at_most.get(name, math.inf)
        if least > most:
            raise InfeasibleError(
                f"{printable(name)} cannot be both at least {least:.9g} and at most {most:.9g}"
            )
    return limits


def _read_side(mdp: MDP, argument: str, given: object, no_limit: float) -> dict[str, float]:
    """Return the limit on each cost, without those that equal ``no_limit``."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"{argument} must map names of costs to numbers, as in {{'fuel': 3}}, not {given!r:.60}"
        )
    for name in given:
        check_cost(mdp, name)

    finite = {}
    for name, limit in given.items():
        is_absent = isinstance(limit, Real) and limit == no_limit
        if not is_absent:
            finite[name] = check_number(f"{argument}[{name!r}]", limit)
    return finite
