"""Time consistency of a dynamic risk measure ρ, tested on given payoffs.

ρ is consistent if ρ_s(X) ≤ ρ_s(Y) at every node of a later time s implies ρ_t(X) ≤ ρ_t(Y); for
cash-additive measures that is the same as ρ_t(X) = ρ_t(−ρ_s(X)). See Pitera, "Risk and performance
measurement", section 6.1.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

import numpy as np

from rsmdp._core import Floats, check_count, check_number
from rsmdp._labels import counted, printable
from rsmdp.measures import RiskMeasure
from rsmdp.trees._recursion import Recursion

_DEEP = 64  # Trying all pairs of times costs the square of the depth.
_SHOWN = 5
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
        time, position: Where the node is in the arrays of risks.
        node, label: Its number, and its name or None.
        later: The time s with the largest gap.
        risk, composed: ρ_t(X) and ρ_t(−ρ_s(X)).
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
        time, position, node, label: As in `Violation`.
        later: The earliest time at which the other payoff is nowhere riskier.
        preferred: "first" or "second": the payoff that is less risky at the node.
        first_risk, second_risk: The two risks at the node.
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
        self._tree, self._records = tree, records

    def __len__(self) -> int:
        return len(self._records)

    @overload
    def __getitem__(self, index: int) -> Violation: ...
    @overload
    def __getitem__(self, index: slice) -> list[Violation]: ...
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        time, position, node, later, risk, composed = self._records[index].item()
        label = self._tree._label(time, position)
        return Violation(time, position, node, label, later, risk, composed, risk - composed)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and [*self] == [*other]

    def __repr__(self) -> str:
        return f"[{', '.join(map(repr, self[:20]))}{', ...' * (len(self) > 20)}]"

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
        for noun, found, shown in (
            ("violation", self.violations, self.violations.largest(_SHOWN)),
            ("preference reversal", self.reversals, self.reversals[:_SHOWN]),
        ):
            if found:
                lines.append(f"{counted(len(found), noun)}:")
                lines += [f"  {each}" for each in shown]
                lines += [f"  and {len(found) - _SHOWN:,} more"] * (len(found) > _SHOWN)
        return "\n".join(lines)


def check_consistency(
    tree: Recursion,
    stages: list[RiskMeasure],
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
    after = tree._after(stages, nested)
    violations = _violations(tree, stages, nested, after, lookahead, tol)
    reversals = []
    if other is not None:
        pair = [(tree, after), (other, other._after(stages, nested))]
        reversals = _reversals(pair, _by_position(stages), lookahead, tol)
    same = stages and stages.count(stages[0]) == len(stages)
    name = repr(stages[0]) if same else "risk"
    name = re.sub(r"\d+\.\d{7,}", lambda digits: f"{float(digits[0]):.6g}", name)
    notes = "" if lookahead >= tree.depth - 1 else f" Times up to {lookahead} apart were compared."
    subject = f"{'Nested' if nested else 'Conditional'} {name if len(name) < 200 else 'risk'}"
    return Consistency(violations, tuple(reversals), lookahead, subject, notes)


def _violations(
    tree: Recursion,
    stages: list[RiskMeasure],
    nested: bool,
    after: list[Floats],
    lookahead: int,
    tol: float,
) -> Violations:
    stakes = tree._stakes(_by_position(stages))
    composed, later = list(after), [np.zeros(len(values), np.int32) for values in after]
    for stop in range(1, tree.depth):
        if lookahead == 1:  # One step is the same, whether nested or conditional.
            sweep = iter([tree._step(stages[stop - 1], stop - 1, after[stop])])
        else:
            sweep = tree._sweep(stages, nested, stop, after[stop])
        for time, values in zip(range(stop - 1, stop - 1 - lookahead, -1), sweep, strict=False):
            best = np.abs(composed[time] - after[time])
            wider = np.abs(values - after[time]) > best + tol * stakes[time]
            if wider.any():
                composed[time] = np.where(wider, values, composed[time])
                later[time][wider] = stop
    parts = []
    for time, stops in enumerate(later):
        if (where := np.flatnonzero(stops)).size:
            risk, through = (0.0 - tree._total(time, v[time])[where] for v in (after, composed))
            columns = (np.full(len(where), time), where, tree._numbers(time)[where], stops[where])
            parts.append(np.rec.fromarrays((*columns, risk, through), _RECORD))
    return Violations(tree, np.concatenate(parts) if parts else np.empty(0, _RECORD))


def _reversals(
    pair: list[tuple[Recursion, list[Floats]]],
    all_count: bool,
    lookahead: int,
    tol: float,
) -> list[Reversal]:
    first, risks, sizes = pair[0][0], [], []
    for tree, after in pair:
        risks.append([0.0 - tree._total(time, values) for time, values in enumerate(after)])
        stakes = enumerate(tree._stakes(all_count))
        sizes.append([np.maximum(tree._total(t, s), -tree._total(t, -s)) for t, s in stakes])
    slack = [tol * np.maximum(one, two) for one, two in zip(*sizes, strict=True)]
    found: dict[tuple[int, int], Reversal] = {}
    for preferred, sign in (("first", 1), ("second", -1)):
        lead = [sign * (two - one) for one, two in zip(*risks, strict=True)]
        for stop in range(1, first.depth + 1):
            largest = lead[stop]
            for time in range(stop - 1, max(stop - 1 - lookahead, -1), -1):
                largest = first._largest(time, largest, lead[time], all_count)
                reverses = (lead[time] > slack[time]) & (largest <= slack[time] / 1000)
                for index in np.flatnonzero(reverses).tolist():
                    if (time, index) not in found:
                        node, label = int(first._numbers(time)[index]), first._label(time, index)
                        one, two = (float(risk[time][index]) for risk in risks)
                        found[time, index] = Reversal(
                            time, index, node, label, stop, preferred, one, two
                        )
    return [found[key] for key in sorted(found)]


def _by_position(stages: list[RiskMeasure]) -> bool:
    """Whether the measures bring their own probabilities, so that every branch is possible."""
    return any(stage._n_outcomes for stage in stages)


def _place(found: Violation | Reversal) -> str:
    name = "root" if found.time == 0 else f"node {found.node}"
    return f"time {found.time}, {name if found.label is None else printable(found.label)}"
