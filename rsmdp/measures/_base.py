"""The interface of a risk measure.

``value`` is a certainty equivalent and ``risk`` its negative. A convex measure has the dual form

    value(X) = min over q of  E_q[X] + penalty(q),

and the minimiser q is the gradient of ``value``.

Trees and solvers evaluate many distributions at once, through `MeasureInternals`, unchecked and
from several threads. A built-in measure writes ``_evaluate`` and ``_differentiate`` for that. A
subclass that overrides ``value`` has that method called instead, once per distribution.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rsmdp._core import Floats, Ints, pointers
from rsmdp.measures._distributions import Law, is_distribution
from rsmdp.measures._input import Batch, Numbers, as_batch
from rsmdp.measures._signatures import Outcomes, by_shape, overridable
from rsmdp.measures._sums import ranges, read_only_segments, rescaled, spread

#: What a measure was made from: a number, an array, a function or other measures.
Parameter = Any

#: A ``value`` that a user wrote: it takes the measure, and one distribution as two arrays.
UserValue = Callable[["RiskMeasure", Floats, Floats], float]

#: The default of a field that ``__post_init__`` then fills in, so that users never read None.
FILLED_IN: Parameter = None

# What a built-in class declares need not hold once a subclass overrides its ``value``.
_UNKNOWN_PROPERTIES = {
    "convex": False,
    "coherent": False,
    "randomising_can_help": True,
    "_convex_in_distribution": False,
    "_accuracy": 0.0,
}
# The attribute under which the public ``value`` of a user's class keeps what the user wrote.
_USER_VALUE = "_user_value"

# A difference quotient steps by this share of the outcomes' span...
_STEP_OF_SPAN = 1e-6
# ...and by at least this share of their size, so that rounding does not swallow the step.
_STEP_OF_SIZE = 1e-9


class DualSolution(NamedTuple):
    """The minimiser of the dual form: ``value = probabilities @ outcomes + penalty``.

    Attributes:
        probabilities: The worst-case probabilities.
        penalty: What the measure charges for moving to them from the true ones; 0 if it is
            coherent.
    """

    probabilities: Floats
    penalty: float | Floats


class MeasureInternals(NamedTuple):
    """What the other packages may use of a measure; ``internals(measure)`` returns it.

    Segment ``i`` of ``(x, p, ptr)`` is one distribution: the outcomes ``x[ptr[i]:ptr[i + 1]]`` with
    positive probabilities that sum to 1. Nothing checks them.

    Attributes:
        values: Returns the value of each segment.
        gradient: Returns, for each outcome, the derivative of its segment's value.
        custom: Whether a user's subclass has overridden ``value``.
        overrides_built_in: Whether that subclass descends from a built-in measure.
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
    overrides_built_in: bool
    accuracy: float
    n_outcomes: int | None
    convex_in_distribution: bool
    parameters: Callable[[], dict[str, Parameter]]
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

    Examples:
        Half the mean, and half the worst outcome:

        >>> import rsmdp
        >>> class Cautious(rsmdp.RiskMeasure):
        ...     def value(self, outcomes, probabilities):
        ...         return (outcomes @ probabilities + outcomes.min()) / 2
        >>> Cautious().value([0, 8])
        2.0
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
    _has_formula = False  # Whether a subclass has written `_evaluate`, as built-in ones do.
    _n_outcomes: int | None = None  # Set if outcomes count by position, not by probability.

    def __init_subclass__(cls, **options: object) -> None:
        """Wrap a user's ``value``, and derive the properties that follow from those declared."""
        super().__init_subclass__(**options)
        own = vars(cls)
        settings: dict[str, object] = {}

        has_new_value = cls.value is not RiskMeasure.value and not hasattr(cls.value, _USER_VALUE)
        if has_new_value:
            declared = _declared_names(cls)
            for name, unknown in _UNKNOWN_PROPERTIES.items():
                if name not in declared:
                    settings[name] = unknown
            settings["value"] = _with_public_signature(cls.value)
            settings["_custom"] = True

        if "_evaluate" in own:
            settings["_has_formula"] = True
        if own.get("coherent") is True and "convex" not in own:
            settings["convex"] = True
        if own.get("_convex_in_distribution") is True:
            settings["randomising_can_help"] = False

        for name, setting in settings.items():
            setattr(cls, name, setting)

    @overridable
    def value(
        self, outcomes: Outcomes, probabilities: Numbers | None = None, *, axis: int = -1
    ) -> float | Floats:
        """Return the certainty equivalent of a reward; higher is better.

        Args:
            outcomes: The possible rewards, a sample, a frozen ``scipy.stats`` distribution, or a
                result of `simulate` or `return_distribution`.
            probabilities: Shaped like ``outcomes``, or 1-D along ``axis``. Equal by default.
            axis: The axis of ``outcomes`` that lists one distribution's outcomes.

        Returns:
            A float for one distribution, else an array without ``axis``.

        Raises:
            ValueError: The outcomes are empty or not finite, or the probabilities are negative, do
                not sum to 1, or do not fit them.

        Examples:
            The worse half is the loss of 10 and as much of the gain of 2.

            >>> import rsmdp
            >>> rsmdp.ExpectedShortfall(tail=0.5).value([-10, 2], [0.25, 0.75])
            -4.0
        """
        if is_distribution(outcomes, probabilities):
            return self._of_distribution(Law(outcomes))
        batch = self._batch(outcomes, probabilities, axis)
        values = self._evaluate_read_only(batch.x, batch.p, batch.ptr)
        return batch.per_distribution(values)

    @by_shape
    def risk(
        self, outcomes: Outcomes, probabilities: Numbers | None = None, *, axis: int = -1
    ) -> float | Floats:
        """Return the capital that makes a reward acceptable: the negative of `value`.

        Returns:
            A float for one distribution, else an array without ``axis``. It is positive for a loss.

        Raises:
            ValueError: As in `value`.

        Examples:
            >>> import rsmdp
            >>> rsmdp.ExpectedShortfall(tail=0.5).risk([-10, 2], [0.25, 0.75])
            4.0
        """
        return 0.0 - self.value(outcomes, probabilities, axis=axis)

    def worst_case(
        self, outcomes: Outcomes, probabilities: Numbers | None = None, *, axis: int = -1
    ) -> DualSolution:
        """Return the probabilities q and the penalty with ``value = q @ outcomes + penalty``.

        Returns:
            The worst-case ``probabilities``, shaped like the outcomes, and the ``penalty``, which
                is 0 for a coherent measure.

        Raises:
            ValueError: The measure is not monotone, cash-additive and convex, or the outcomes are a
                SciPy distribution or not valid.

        Examples:
            Expected shortfall at tail 1/2 takes the loss to be twice as likely as it is.

            >>> import rsmdp
            >>> worst = rsmdp.ExpectedShortfall(tail=0.5).worst_case([-10, 2], [0.25, 0.75])
            >>> worst.probabilities.tolist(), worst.penalty
            ([0.5, 0.5], 0.0)
        """
        self._require_dual()
        if is_distribution(outcomes, probabilities):
            raise ValueError(
                "worst_case needs a list of outcomes, found a scipy distribution. Pass a sample of "
                "it, or some of its quantiles"
            )
        batch = self._batch(outcomes, probabilities, axis)
        q = self._gradient(batch.x, batch.p, batch.ptr)
        penalty = self._penalties(batch.x, batch.p, batch.ptr, q)
        return DualSolution(batch.per_outcome(q, axis), batch.per_distribution(penalty))

    def __internals__(self) -> MeasureInternals:
        return MeasureInternals(
            self._values,
            self._gradient,
            self._custom,
            self._custom and self._has_formula,
            self._accuracy,
            self._n_outcomes,
            self._convex_in_distribution,
            self._parameters,
            self._require_dual,
        )

    def _batch(self, outcomes: Outcomes, probabilities: Numbers | None, axis: int) -> Batch:
        """Validate the arguments of a public method."""
        return as_batch(outcomes, probabilities, axis)

    def _values(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        """Return the value of each segment."""
        if self._custom:
            return _value_of_each(user_value(self), self, x, p, ptr)
        return self._evaluate_read_only(x, p, ptr)

    def _gradient(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        """Return, for each outcome, the derivative of its segment's value."""
        if self._custom:
            return RiskMeasure._differentiate(self, x, p, ptr)
        return self._differentiate(*read_only_segments(x, p, ptr))

    def _evaluate_read_only(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return self._evaluate(*read_only_segments(x, p, ptr))

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        """Return the value of each segment by the formula of a built-in measure."""
        raise NotImplementedError(
            f"{type(self).__name__} must define value(self, outcomes, probabilities)"
        )

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        """Central differences, moving one more outcome each time and leaving the others moved.

        The differences telescope, so they sum to 1 for a cash-additive measure even at ties.
        """
        gradient = np.zeros(len(x))
        if len(x) == 0:
            return gradient

        starts = ptr[:-1]
        lengths = np.diff(ptr)
        step = _difference_steps(x, ptr)
        raised = x.copy()
        lowered = x.copy()
        previous_gap = np.zeros(len(starts))
        for position in range(lengths.max()):
            active = lengths > position  # The segments that have an outcome at this position.
            moved = starts[active] + position
            raised[moved] += step[active]
            lowered[moved] -= step[active]

            inside = np.repeat(active, lengths)
            active_p = p[inside]
            active_ptr = pointers(lengths[active])
            above = self._values(raised[inside], active_p, active_ptr)
            below = self._values(lowered[inside], active_p, active_ptr)
            gap = above - below
            gradient[moved] = (gap - previous_gap[active]) / (2 * step[active])
            previous_gap[active] = gap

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
        needed = ["monotone", "cash_additive"]
        if not self._custom:
            needed.append("convex")
        missing = [name.replace("_", "-") for name in needed if not getattr(self, name)]
        if missing:
            raise ValueError(
                f"{self!r} is not {' or '.join(missing)}, so it has no dual representation: its "
                "value is not the mean under worst-case probabilities, plus a penalty. "
                "ExpectedShortfall, EVaR and averse Entropic have one"
            )

    def _of_distribution(self, law: Law) -> float:
        """Return the value of a scipy distribution."""
        return law.integrate(self._evaluate_read_only)

    def _parameters(self) -> dict[str, Parameter]:
        """Return what the measure was made from: its fields, or else its public attributes."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        if dataclasses.is_dataclass(self) and _is_built_in(type(self)):
            names = [field.name for field in dataclasses.fields(self) if field.init]
            return {name: public[name] for name in names}
        return public

    def __repr__(self) -> str:
        arguments = [f"{name}={_shown(value)}" for name, value in self._parameters().items()]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        if self is other:
            return True
        if hasattr(self, "__slots__"):  # Then `vars` does not show all of its state.
            return False
        mine, theirs = vars(self), vars(other)
        if mine.keys() != theirs.keys():
            return False
        return all(_same(mine[name], theirs[name]) for name in mine)

    def __hash__(self) -> int:
        if self._custom:  # A user's measure may change its attributes.
            return hash((type(self),))
        numbers = [value for value in vars(self).values() if type(value) is float]
        return hash((type(self), *numbers))


def user_value(measure: RiskMeasure) -> UserValue:
    """Return the ``value`` of a custom measure as its user wrote it."""
    return getattr(measure.value, _USER_VALUE)


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith(f"{__package__}.")


def _declared_names(kind: type) -> set[str]:
    """Return the attributes that a class sets itself, or inherits from a user's classes."""
    names = set(vars(kind))
    for base in kind.__mro__:
        if not _is_built_in(base):
            names.update(vars(base))
    return names


def _with_public_signature(written: UserValue) -> Callable[..., float | Floats]:
    """Let a user's ``value``, written for one checked distribution, take all that ours takes."""

    def value(
        self: RiskMeasure,
        outcomes: Outcomes,
        probabilities: Numbers | None = None,
        *,
        axis: int = -1,
    ) -> float | Floats:
        evaluate = functools.partial(_value_of_each, written, self)
        if is_distribution(outcomes, probabilities):
            return Law(outcomes).integrate(evaluate)
        batch = self._batch(outcomes, probabilities, axis)
        return batch.per_distribution(evaluate(batch.x, batch.p, batch.ptr))

    value.__doc__ = written.__doc__ or RiskMeasure.value.__doc__
    setattr(value, _USER_VALUE, written)
    return value


def _value_of_each(
    written: UserValue, measure: RiskMeasure, x: Floats, p: Floats, ptr: Ints
) -> Floats:
    """Call a user's ``value`` on every segment, with copies that it is free to change."""
    x, p = x.copy(), p.copy()
    values = np.empty(len(ptr) - 1)
    for i, (start, stop) in enumerate(pairwise(ptr.tolist())):
        result = written(measure, x[start:stop], p[start:stop])
        try:
            number = float(result)
        except (TypeError, ValueError):
            number = math.nan
        if math.isnan(number):
            raise ValueError(
                f"{type(measure).__name__}.value returned {result!r} for the outcomes "
                f"{np.array2string(x[start:stop], threshold=8)}, expected one number"
            )
        values[i] = number
    return values


def _difference_steps(x: Floats, ptr: Ints) -> Floats:
    """Return each segment's step: a power of two, so that adding it is nearly always exact."""
    low, high = ranges(x, ptr)
    size = np.maximum(-low, high)
    step = np.maximum(_STEP_OF_SPAN * (high - low), _STEP_OF_SIZE * size)
    step = np.where(size > 0, step, _STEP_OF_SPAN)
    return np.exp2(np.ceil(np.log2(step)))


def _shown(parameter: object) -> str:
    """Return a function's name, or the ``repr`` of anything else."""
    return getattr(parameter, "__name__", None) or repr(parameter)


def _same(first: Parameter, second: Parameter) -> bool:
    try:
        return first is second or bool(first == second)
    except ValueError:  # Arrays compare entry by entry.
        return np.array_equal(first, second)
