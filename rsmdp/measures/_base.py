"""The interface of a risk measure.

``value`` is a certainty equivalent and ``risk`` its negative. A convex measure has the dual form

    value(X) = min over q of  E_q[X] + penalty(q),

and the minimiser q is the gradient of ``value``.

Trees and solvers call ``_values`` and ``_gradient`` on segments (see `_input`), unchecked and from
several threads. Built-in measures provide them through ``_evaluate`` and ``_differentiate``; a
subclass that overrides ``value`` has that method called instead, once per segment.
"""

import dataclasses
import functools
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rsmdp._core import Floats, Ints, pointers
from rsmdp.measures._distributions import Law, is_distribution
from rsmdp.measures._input import Batch, as_batch
from rsmdp.measures._signatures import by_shape, overridable
from rsmdp.measures._sums import ranges, rescaled, spread


class DualSolution(NamedTuple):
    """The minimiser of the dual form: ``value = probabilities @ outcomes + penalty``."""

    probabilities: Floats
    penalty: float | Floats


class MeasureInternals(NamedTuple):
    """What the other packages may use of a measure; ``internals(measure)`` returns it.

    Write ``internals(measure).values(x, p, ptr)`` for ``measure._values(x, p, ptr)``, and likewise
    for every field. For ``mixture._parts()`` write ``mixture_parts(mixture)``. The record takes
    about a microsecond to make, so a loop may keep it.

    Segment ``i`` of ``(x, p, ptr)`` is one distribution: the outcomes ``x[ptr[i]:ptr[i + 1]]`` with
    positive probabilities that sum to 1. Nothing checks them.

    Attributes:
        values: Returns the value of each segment.
        gradient: Returns, for each outcome, the derivative of its segment's value.
        custom: Whether a user's subclass has overridden ``value``.
        accuracy: The error of ``values`` beyond rounding, relative to a segment's largest ``|x|``.
        n_outcomes: For a measure that weighs outcomes by position, how many it takes; else None.
        convex_in_distribution: Whether a mixture of distributions is worth at most the mean of
            their values.
        parameters: Returns what the measure was made from, by name.
        require_dual: Raises ValueError unless the measure has a dual form.
    """

    values: Callable[[Floats, Floats, Ints], Floats]
    gradient: Callable[[Floats, Floats, Ints], Floats]
    custom: bool
    accuracy: float
    n_outcomes: int | None
    convex_in_distribution: bool
    parameters: Callable[[], dict[str, Any]]
    require_dual: Callable[[], None]


class RiskMeasure:
    """A map from a random reward to its certainty equivalent.

    To define your own, subclass and write ``value(self, outcomes, probabilities)``. It receives
    two validated 1-D float arrays, the probabilities positive and summing to 1.

    Attributes:
        monotone: Larger outcomes never lower the value.
        cash_additive: ``value(X + c) = value(X) + c``.
        convex: The risk is convex, so diversifying never hurts.
        coherent: All of these hold, and ``value(cX) = c value(X)`` for c > 0.
        randomising_can_help: False only if a mixture of two distributions is known never to be
            worth more than the better of them. Then no random policy beats all deterministic ones.
    """

    if TYPE_CHECKING:  # Subclasses may use class attributes or properties.

        @property
        def monotone(self) -> bool: ...
        @property
        def cash_additive(self) -> bool: ...
        @property
        def convex(self) -> bool: ...
        @property
        def coherent(self) -> bool: ...
        @property
        def randomising_can_help(self) -> bool: ...
        @property
        def _convex_in_distribution(self) -> bool: ...
        @property
        def _accuracy(self) -> float: ...

    else:
        monotone = True
        cash_additive = True
        convex = False
        coherent = False
        randomising_can_help = True
        # Whether a mixture of distributions is worth at most the mean of their values. This
        # implies that randomising cannot help and, unlike that, carries over to sums of measures.
        _convex_in_distribution = False
        _accuracy = 0.0  # Error of `_values` beyond rounding, relative to a segment's max |x|.

    _custom = False  # Whether a subclass has overridden `value`.
    _n_outcomes: int | None = None  # Set if outcomes count by position, not by probability.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declared = dict(vars(cls))
        for base in reversed(cls.__mro__):
            if not base.__module__.startswith(f"{__package__}."):
                declared |= vars(base)
        settings: dict[str, Any] = {}
        if cls.value is not RiskMeasure.value and not hasattr(cls.value, "_single"):
            settings = {"convex": False, "coherent": False, "_accuracy": 0.0}
            settings |= {"randomising_can_help": True, "_convex_in_distribution": False}
            settings = {name: default for name, default in settings.items() if name not in declared}
            settings |= {"value": _accept_any_input(cls.value), "_custom": True}
        if vars(cls).get("coherent") is True and "convex" not in vars(cls):
            settings["convex"] = True
        if vars(cls).get("_convex_in_distribution") is True:
            settings["randomising_can_help"] = False
        for name, setting in settings.items():
            setattr(cls, name, setting)

    @overridable
    def value(self, outcomes: Any, probabilities: Any = None, *, axis: int = -1) -> Any:
        """Return the certainty equivalent of a reward; higher is better.

        Args:
            outcomes: The possible rewards, a sample, a frozen ``scipy.stats`` distribution, or a
                result of `simulate` or `return_distribution`.
            probabilities: Shaped like ``outcomes``, or 1-D along ``axis``. Equal by default.
            axis: The axis of ``outcomes`` that lists one distribution's outcomes.

        Returns:
            A float for one distribution, else an array without ``axis``.
        """
        if is_distribution(outcomes, probabilities):
            return self._of_distribution(Law(outcomes))
        batch = self._batch(outcomes, probabilities, axis)
        return batch.per_distribution(self._evaluate(*read_only(*batch[:3])))

    @by_shape
    def risk(self, outcomes: Any, probabilities: Any = None, *, axis: int = -1) -> Any:
        """Return the capital that makes a reward acceptable: the negative of `value`."""
        return 0.0 - self.value(outcomes, probabilities, axis=axis)

    def worst_case(
        self, outcomes: Any, probabilities: Any = None, *, axis: int = -1
    ) -> DualSolution:
        """Return the probabilities q and the penalty with ``value = q @ outcomes + penalty``.

        Raises:
            ValueError: If the measure is not monotone, cash-additive and convex.
        """
        self._require_dual()
        if is_distribution(outcomes, probabilities):
            raise ValueError("worst_case needs a list of outcomes, found a scipy distribution")
        batch = self._batch(outcomes, probabilities, axis)
        q = self._gradient(*batch[:3])
        penalty = self._penalties(*batch[:3], q)
        return DualSolution(batch.per_outcome(q, axis), batch.per_distribution(penalty))

    def __internals__(self) -> MeasureInternals:
        return MeasureInternals(
            self._values,
            self._gradient,
            self._custom,
            self._accuracy,
            self._n_outcomes,
            self._convex_in_distribution,
            self._parameters,
            self._require_dual,
        )

    def _batch(self, outcomes: Any, probabilities: Any, axis: int) -> Batch:
        """Validate the arguments of a public method."""
        return as_batch(outcomes, probabilities, axis)

    def _values(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        """Return the value of each segment."""
        if self._custom:
            return _each(self.value._single, self, x, p, ptr)  # type: ignore[attr-defined]
        return self._evaluate(*read_only(x, p, ptr))

    def _gradient(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        """Return, for each outcome, the derivative of its segment's value."""
        if self._custom:
            return RiskMeasure._differentiate(self, x, p, ptr)
        return self._differentiate(*read_only(x, p, ptr))

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        raise NotImplementedError(
            f"{type(self).__name__} must define value(self, outcomes, probabilities)"
        )

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        """Central differences, moving one more outcome each time and leaving the others moved.

        The differences telescope, so they sum to 1 for a cash-additive measure even at ties.
        """
        starts, lengths = ptr[:-1], np.diff(ptr)
        gradient = np.zeros(len(x))
        if len(x) == 0:
            return gradient
        low, high = ranges(x, ptr)
        size, span = np.maximum(-low, high), high - low
        step = np.where(size > 0, np.maximum(1e-6 * span, 1e-9 * size), 1e-6)
        step = np.exp2(np.ceil(np.log2(step)))
        up, down, before = x.copy(), x.copy(), np.zeros(len(starts))
        for position in range(lengths.max()):
            long = lengths > position
            moved, inside = starts[long] + position, np.repeat(long, lengths)
            up[moved] += step[long]
            down[moved] -= step[long]
            rest = p[inside], pointers(lengths[long])
            gap = self._values(up[inside], *rest) - self._values(down[inside], *rest)
            gradient[moved] = (gap - before[long]) / (2 * step[long])
            before[long] = gap
        if self.monotone and self.cash_additive:
            return rescaled(np.maximum(gradient, 0.0), p, ptr)
        return gradient

    def _penalties(self, x: Floats, p: Floats, ptr: Ints, q: Floats) -> Floats:
        """Return the penalty of each segment's worst-case probabilities ``q``."""
        if self.coherent or len(x) == 0:
            return np.zeros(len(ptr) - 1)
        gaps = spread(self._values(x, p, ptr), ptr) - x
        return np.add.reduceat(q * gaps, ptr[:-1])

    def _require_dual(self) -> None:
        """Raise unless the dual form exists; a user's own measure is trusted to be convex."""
        needed = ("monotone", "cash_additive") + (() if self._custom else ("convex",))
        missing = [name.replace("_", "-") for name in needed if not getattr(self, name)]
        if missing:
            raise ValueError(
                f"{self!r} is not {' or '.join(missing)}, so it has no dual representation and no "
                "worst-case probabilities; ExpectedShortfall, EVaR and averse Entropic have them"
            )

    def _of_distribution(self, law: Law) -> float:
        """Return the value of a scipy distribution."""
        return law.integrate(lambda *segments: self._evaluate(*read_only(*segments)))

    def _parameters(self) -> dict[str, Any]:
        """Return what the measure was made from: its fields, or else its public attributes."""
        found = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        if dataclasses.is_dataclass(self) and type(self).__module__.startswith(f"{__package__}."):
            return {f.name: found[f.name] for f in dataclasses.fields(self) if f.init}
        return found

    def __repr__(self) -> str:
        parts = (
            f"{name}={getattr(value, '__name__', None) or repr(value)}"
            for name, value in self._parameters().items()
        )
        return f"{type(self).__name__}({', '.join(parts)})"

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        mine, theirs = vars(self), vars(other)
        if self is other or hasattr(self, "__slots__"):
            return self is other
        return mine.keys() == theirs.keys() and all(_same(mine[k], theirs[k]) for k in mine)

    def __hash__(self) -> int:
        numbers = () if self._custom else (v for v in vars(self).values() if type(v) is float)
        return hash((type(self), *numbers))


def _accept_any_input(single: Callable[..., Any]) -> Callable[..., Any]:
    """Give a user's ``value``, written for one checked distribution, the public signature."""

    def value(self: Any, outcomes: Any, probabilities: Any = None, *, axis: int = -1) -> Any:
        evaluate = functools.partial(_each, single, self)
        if is_distribution(outcomes, probabilities):
            return Law(outcomes).integrate(evaluate)
        batch = self._batch(outcomes, probabilities, axis)
        return batch.per_distribution(evaluate(*batch[:3]))

    value.__doc__ = single.__doc__ or RiskMeasure.value.__doc__
    value._single = single  # type: ignore[attr-defined]
    return value


def _each(single: Callable[..., Any], measure: Any, x: Floats, p: Floats, ptr: Ints) -> Floats:
    """Call a user's ``value`` on every segment, with copies that it is free to change."""
    x, p = x.copy(), p.copy()
    values = np.empty(len(ptr) - 1)
    for i, (start, stop) in enumerate(pairwise(ptr.tolist())):
        result = single(measure, x[start:stop], p[start:stop])
        try:
            values[i] = number = float(result)
        except (TypeError, ValueError):
            number = np.nan
        if number != number:
            raise ValueError(
                f"{type(measure).__name__}.value returned {result!r} for the outcomes "
                f"{np.array2string(x[start:stop], threshold=8)}, expected one number"
            )
    return values


def read_only(*arrays: Any) -> list[Any]:
    """Return read-only views, so that each kernel is compiled for one signature only."""
    views = [array.view() for array in arrays]
    for view in views:
        view.setflags(write=False)
    return views


def _same(first: Any, second: Any) -> bool:
    try:
        return first is second or bool(first == second)
    except ValueError:
        return np.array_equal(first, second)
