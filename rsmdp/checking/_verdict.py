"""What the checker says."""

from dataclasses import dataclass

from rsmdp._labels import Label, Names


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """Whether a solution is proven, and if not, why. It is true or false as ``holds`` is.

    Attributes:
        holds: Whether every claim is proven.
        reason: A sentence for people.
        inequality: The condition that fails, or None.
        state: The label of the state in which it fails, if there is one.
        action: The label of the action for which it fails, if there is one.
        time: With a horizon, the step at which it fails.
    """

    holds: bool
    reason: str
    inequality: str | None = None
    state: Label | None = None
    action: Label | None = None
    time: int | None = None

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        return self.reason


@dataclass
class Objection(Exception):
    """A condition that fails, with indices for its place. A sink or a restart has no label.

    Attributes:
        weight: Of the objections to several witnesses, the first of the greatest weight is told.
    """

    inequality: str
    finding: str = "does not hold"
    state: int | None = None
    action: int | None = None
    time: int | None = None
    weight: int = 0

    def verdict(self, names: Names) -> Verdict:
        state = self.state if self.state is not None and self.state < len(names.states) else None
        action = None if state is None else self.action
        places = [] if self.time is None else [f"time {self.time}"]
        if state is not None:
            places.append(names.state(state) if action is None else names.pair(state, action))
        place = f"At {', '.join(places)}: " if places else ""
        return Verdict(
            holds=False,
            reason=f"Not proven. {place}{self.inequality} {self.finding}.",
            inequality=self.inequality,
            state=None if state is None else names.states[state],
            action=None if action is None else names.actions[action],
            time=self.time,
        )
