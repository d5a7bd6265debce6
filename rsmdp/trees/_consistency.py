"""Time consistency of a dynamic risk measure ρ, tested on given payoffs.

ρ is consistent if ρ_s(X) ≤ ρ_s(Y) at every node of a later time s implies ρ_t(X) ≤ ρ_t(Y); for
cash-additive measures that is the same as ρ_t(X) = ρ_t(−ρ_s(X)). See Pitera, "Risk and performance
measurement", section 6.1.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np

from rsmdp._core import Floats, Ints, check_count, check_number, internals
from rsmdp._labels import counted, printable
from rsmdp.trees._recursion import Recursion, Stages, is_one_measure

_DEEP = 64  # Trying all pairs of times costs the square of the depth.
_SHOWN = 5  # In a report, of each kind of finding.
_SHOWN_IN_LIST = 20
_LONGEST_NAME = 200  # Of a measure, in a report.
# A later lead counts as none only if it is this many times below the slack that a lead must pass.
_MARGIN = 1000
_RECORD = np.dtype(
    [
        ("time", "i4"),
        ("position", "i4"),
        ("node", "i8"),
        ("later", "i4"),
        ("risk", "f8"),
        ("composed", "f8"),
    ]
)


class Violation(NamedTuple):
    """A node whose risk is not the risk of the risks at a later time.

    Attributes:
        time: The node's time, t.
        position: Its place among the nodes of that time.
        node: Its number.
        label: Its name, or None.
        later: The time s with the largest gap.
        risk: The risk of the payoff at the node, ρ_t(X).
        composed: The risk of the later risks, ρ_t(−ρ_s(X)).
        gap: ``risk - composed``.
    """

    time: int
    position: int
    node: int
    label: str | None
    later: int
    risk: float
    composed: float
    gap: float

    def __str__(self) -> str:
        return (
            f"{_place(self)}: the risk is {self.risk:.6g}, but {self.composed:.6g} when composed "
            f"through time {self.later} (gap {self.gap:.6g})"
        )


class Reversal(NamedTuple):
    """A node that prefers one payoff although the other is no riskier in any later case.

    Attributes:
        time: The node's time.
        position: Its place among the nodes of that time.
        node: Its number.
        label: Its name, or None.
        later: The earliest time at which the other payoff is nowhere riskier.
        preferred: "first" or "second": the payoff that is less risky at the node.
        first_risk: The risk of the first payoff at the node.
        second_risk: That of the second.
    """

    time: int
    position: int
    node: int
    label: str | None
    later: int
    preferred: str
    first_risk: float
    second_risk: float

    def __str__(self) -> str:
        less, more = sorted((self.first_risk, self.second_risk))
        return (
            f"{_place(self)}: the {self.preferred} payoff is preferred (risk {less:.6g} against "
            f"{more:.6g}), yet at time {self.later} the other is at least as good in every case"
        )


class Violations(Sequence[Violation]):
    """Violations kept as one array, since a large tree can have millions."""

    def __init__(self, tree: Recursion, records: np.ndarray) -> None:
        self._tree = tree
        self._records = records

    def __len__(self) -> int:
        return len(self._records)

    @overload
    def __getitem__(self, index: int) -> Violation: ...
    @overload
    def __getitem__(self, index: slice) -> list[Violation]: ...
    def __getitem__(self, index: int | slice) -> Violation | list[Violation]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        time, position, node, later, risk, composed = self._records[index].item()
        label = self._tree.label(time, position)
        return Violation(time, position, node, label, later, risk, composed, risk - composed)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and [*self] == [*other]

    def __repr__(self) -> str:
        shown = [repr(violation) for violation in self[:_SHOWN_IN_LIST]]
        if len(self) > _SHOWN_IN_LIST:
            shown.append("...")
        return f"[{', '.join(shown)}]"

    def largest(self, count: int) -> list[Violation]:
        """Return the ``count`` violations with the widest gaps, the widest first."""
        keys = -np.abs(self._records["risk"] - self._records["composed"])
        chosen = np.argpartition(keys, count)[:count] if len(self) > count else range(len(self))
        return [self[k] for k in sorted(chosen, key=lambda k: (keys[k], k))]


class ConsistencyInternals(NamedTuple):
    """What pictures may use of a `Consistency`; ``internals(report)`` returns it."""

    subject: str  # What was tested, such as "Conditional ExpectedShortfall(tail=0.5)".


@dataclass(frozen=True, repr=False)
class Consistency:
    """The result of a test of time consistency. It prints as a short explanation.

    Attributes:
        violations: A sequence with at most one `Violation` for each node, by time and position.
        reversals: Likewise, when a second payoff was given.
        lookahead: The largest s − t that was tried.
    """

    violations: Violations
    reversals: tuple[Reversal, ...]
    lookahead: int
    _subject: str
    _notes: str

    @property
    def consistent(self) -> bool:
        """Whether there is neither a violation nor a reversal."""
        return not (self.violations or self.reversals)

    def __internals__(self) -> ConsistencyInternals:
        return ConsistencyInternals(self._subject)

    def __bool__(self) -> bool:
        return self.consistent

    def __repr__(self) -> str:
        if self.consistent:
            return (
                f"{self._subject} is time-consistent here: at every node, the risk equals the "
                f"risk of the later risks.{self._notes}"
            )
        lines = [f"{self._subject} is not time-consistent here.{self._notes}"]
        lines += _listing("violation", len(self.violations), self.violations.largest(_SHOWN))
        lines += _listing("preference reversal", len(self.reversals), self.reversals[:_SHOWN])
        return "\n".join(lines)


def check_consistency(
    tree: Recursion,
    stages: Stages,
    other: Recursion | None,
    nested: bool,
    lookahead: int | None,
    tol: float,
) -> Consistency:
    """Do the work of `Dynamic.consistency`."""
    tol = check_number("tol", tol, 0, ends="[)")
    if lookahead is None:
        lookahead = tree.depth if tree.depth <= _DEEP else 1
    else:
        lookahead = min(check_count("lookahead", lookahead, 1), tree.depth)

    search = _Search(stages, nested, lookahead, tol)
    first = search.evaluate(tree)
    violations = search.violations(first)
    reversals = () if other is None else search.reversals(first, search.evaluate(other))

    notes = "" if lookahead >= tree.depth - 1 else f" Times up to {lookahead} apart were compared."
    return Consistency(violations, reversals, lookahead, _subject(stages, nested), notes)


class _Payoff(NamedTuple):
    """A payoff with, for each time, its ``after`` and the cash at stake (see `Recursion`)."""

    tree: Recursion
    after: list[Floats]
    stakes: list[Floats]

    def risks(self, time: int) -> Floats:
        """Return the risk of the whole payoff at each node of ``time``."""
        return 0.0 - self.tree.total(time, self.after[time])

    def sizes(self, time: int) -> Floats:
        """Return a bound on the size of the whole payoff at each node of ``time``."""
        most = self.tree.total(time, self.stakes[time])
        least = self.tree.total(time, -self.stakes[time])
        return np.maximum(most, -least)


class _Search:
    """The search for violations and reversals of one dynamic measure."""

    def __init__(self, stages: Stages, nested: bool, lookahead: int, tol: float) -> None:
        self.stages = stages
        self.nested = nested
        self.lookahead = lookahead
        self.tol = tol
        # A measure that brings its own probabilities makes every branch possible.
        self.every_branch = any(internals(stage).n_outcomes for stage in stages)

    def evaluate(self, tree: Recursion) -> _Payoff:
        """Run the recursion on a payoff."""
        return _Payoff(tree, tree.solve(self.stages, self.nested), tree.stakes(self.every_branch))

    def violations(self, payoff: _Payoff) -> Violations:
        """Compose the risk through each later time, and keep each node's widest gap."""
        tree, after, stakes = payoff
        composed = list(after)
        later = [np.zeros(len(values), np.int32) for values in after]  # 0 where there is no gap.
        for stop in range(1, tree.depth):
            sweep = self._composed_through(payoff, stop)
            for time, values in zip(self._times_before(stop), sweep, strict=False):
                widest_gap = np.abs(composed[time] - after[time])
                wider = np.abs(values - after[time]) > widest_gap + self.tol * stakes[time]
                if wider.any():
                    composed[time] = np.where(wider, values, composed[time])
                    later[time][wider] = stop

        records = [np.empty(0, _RECORD)]
        for time, stops in enumerate(later):
            if stops.any():
                records.append(_violation_records(payoff, time, stops, composed[time]))
        return Violations(tree, np.concatenate(records))

    def reversals(self, first: _Payoff, second: _Payoff) -> tuple[Reversal, ...]:
        """Find the nodes that prefer a payoff which is nowhere preferred at some later time."""
        tree = first.tree
        times = range(tree.depth + 1)
        first_risks = [first.risks(time) for time in times]
        second_risks = [second.risks(time) for time in times]
        slack = [self.tol * np.maximum(first.sizes(time), second.sizes(time)) for time in times]

        found: dict[tuple[int, int], Reversal] = {}
        for preferred, sign in (("first", 1), ("second", -1)):
            lead = [sign * (second_risks[time] - first_risks[time]) for time in times]
            for time, position, stop in self._vanishing_leads(tree, lead, slack):
                if (time, position) in found:
                    continue
                found[time, position] = Reversal(
                    time=time,
                    position=position,
                    node=int(tree.numbers(time)[position]),
                    label=tree.label(time, position),
                    later=stop,
                    preferred=preferred,
                    first_risk=float(first_risks[time][position]),
                    second_risk=float(second_risks[time][position]),
                )
        return tuple(found[place] for place in sorted(found))

    def _times_before(self, stop: int) -> range:
        """Return the times that are compared with ``stop``, the latest first."""
        return range(stop - 1, max(stop - 1 - self.lookahead, -1), -1)

    def _composed_through(self, payoff: _Payoff, stop: int) -> Iterable[Floats]:
        """Return ``after`` at earlier times, had the payoff ended at ``stop`` with its values."""
        if self.lookahead == 1:  # One step is the same, whether nested or conditional.
            return [payoff.tree.step(self.stages[stop - 1], stop - 1, payoff.after[stop])]
        return payoff.tree.sweep(self.stages, self.nested, stop, payoff.after[stop])

    def _vanishing_leads(
        self, tree: Recursion, lead: list[Floats], slack: list[Floats]
    ) -> Iterable[tuple[int, int, int]]:
        """Yield a node's time and position, and a later time at which its ``lead`` is all gone."""
        for stop in range(1, tree.depth + 1):
            largest = lead[stop]  # Over each node's descendants at the time `stop`.
            for time in self._times_before(stop):
                largest = tree.largest_child(time, largest, lead[time], self.every_branch)
                vanishes = (lead[time] > slack[time]) & (largest <= slack[time] / _MARGIN)
                for position in np.flatnonzero(vanishes).tolist():
                    yield time, position, stop


def _violation_records(payoff: _Payoff, time: int, stops: Ints, composed: Floats) -> np.ndarray:
    """Return a record for each node of ``time`` that has a later time in ``stops``."""
    positions = np.flatnonzero(stops)
    records = np.empty(len(positions), _RECORD)
    records["time"] = time
    records["position"] = positions
    records["node"] = payoff.tree.numbers(time)[positions]
    records["later"] = stops[positions]
    records["risk"] = payoff.risks(time)[positions]
    records["composed"] = 0.0 - payoff.tree.total(time, composed)[positions]
    return records


def _subject(stages: Stages, nested: bool) -> str:
    """Name the dynamic measure, with long decimals cut to six digits."""
    name = repr(stages[0]) if is_one_measure(stages) else "risk"
    name = re.sub(r"\d+\.\d{7,}", lambda digits: f"{float(digits[0]):.6g}", name)
    if len(name) >= _LONGEST_NAME:
        name = "risk"
    return f"Nested {name}" if nested else f"Conditional {name}"


def _listing(noun: str, count: int, shown: Iterable[Violation | Reversal]) -> list[str]:
    """Return the lines of a report for one kind of finding."""
    if count == 0:
        return []
    lines = [f"{counted(count, noun)}:"]
    lines += [f"  {each}" for each in shown]
    if count > _SHOWN:
        lines.append(f"  and {count - _SHOWN:,} more")
    return lines


def _place(found: Violation | Reversal) -> str:
    if found.label is not None:
        name = printable(found.label)
    elif found.time == 0:
        name = "root"
    else:
        name = f"node {found.node}"
    return f"time {found.time}, {name}"
