"""Doubt about the probabilities: for each state and action, a set of distributions.

The sets are over the outcomes that are listed. Nature chooses from each anew at every visit, after
the action (Iyengar, *Robust dynamic programming*, 2005; Nilim and El Ghaoui, 2005).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import (
    EPS,
    INTERVALS,
    KULLBACK_LEIBLER,
    SUM_TOLERANCE,
    TOTAL_VARIATION,
    Ambiguity,
    Floats,
    ModelError,
    SharedTable,
    Table,
    frozen,
    gather,
    internals,
    real_array,
    segment_of,
)
from rsmdp.model._internals import HasModelInternals, ModelInternals


@dataclass(frozen=True, eq=False, kw_only=True)
class _Ball:
    """The distributions within some distance of the model's own."""

    radius: ArrayLike

    def __post_init__(self) -> None:
        radius = real_array("radius", self.radius)
        if radius.ndim == 0 and not radius >= 0:
            raise ModelError(f"the radius is {radius}; expected a number that is at least 0")


class TotalVariation(_Ball):
    """Every distribution that is reached by moving at most the mass ``radius`` among the outcomes.

    That is half the L1 distance. ``radius`` is a number or an (S, A) array.

    Examples:
        Nature may move a tenth of the probability from the gain to the loss.

        >>> import rsmdp
        >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[-1, 1])
        >>> doubted = coin.with_ambiguity(rsmdp.TotalVariation(radius=0.1))
        >>> round(rsmdp.solve_average(doubted).start_value, 6)
        -0.2
    """


class KullbackLeibler(_Ball):
    """Every distribution q with ``Σ q ln(q / p) ≤ radius``, a number or an (S, A) array.

    Examples:
        >>> import rsmdp
        >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[-1, 1])
        >>> doubted = coin.with_ambiguity(rsmdp.KullbackLeibler(radius=0.02))
        >>> round(rsmdp.solve_average(doubted).start_value, 2)
        -0.2
    """


@dataclass(frozen=True, eq=False, kw_only=True)
class Intervals:
    """Every distribution between ``lower`` and ``upper``, in the order of `MDP.to_outcomes`.

    Examples:
        The loss has a probability from 0.4 to 0.7, and nature picks 0.7.

        >>> import rsmdp
        >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[-1, 1])
        >>> doubted = coin.with_ambiguity(rsmdp.Intervals(lower=[0.4, 0.3], upper=[0.7, 0.6]))
        >>> round(rsmdp.solve_average(doubted).start_value, 6)
        -0.4
    """

    lower: ArrayLike
    upper: ArrayLike


AmbiguitySet = TotalVariation | KullbackLeibler | Intervals


def table_with_sets(model: HasModelInternals, sets: AmbiguitySet | None, optimistic: bool) -> Table:
    """Return a model's table with these sets. Rows go on sharing a lottery if their sets agree."""
    record = internals(model)
    table = record.table
    if not isinstance(table, SharedTable):
        return replace(table, ambiguity=lay_out(model, sets, optimistic))

    _check_arguments(sets, optimistic)
    lotteries = table.lotteries
    if sets is None:
        return table.with_sets(None)
    if isinstance(sets, Intervals):
        return _with_intervals(table, _lay_out_intervals(record, sets, bool(optimistic)))

    radius = _radius_of_rows(record, sets)
    by_lottery = np.zeros(lotteries.n_rows)
    by_lottery[table.row_lottery] = radius
    if np.array_equal(table.by_row(by_lottery), radius):
        shared = _balls(lotteries, by_lottery, sets, bool(optimistic))
        return table.with_sets(shared)
    return replace(table, ambiguity=_balls(table, radius, sets, bool(optimistic)))


def _with_intervals(table: SharedTable, intervals: Ambiguity | None) -> Table:
    """Give each lottery the intervals of one of its rows, if those of the others are the same."""
    if intervals is None:
        return table.with_sets(None)
    some_row = np.zeros(table.lotteries.n_rows, np.int64)
    some_row[table.row_lottery] = np.arange(table.n_rows)
    stored = intervals.mapped(lambda *arrays: gather(table.row_ptr, some_row, *arrays)[1])
    same_upper = np.array_equal(table.spell_out(stored.reach), intervals.reach)
    if same_upper and np.array_equal(table.spell_out(stored.floor), intervals.floor):
        return table.with_sets(stored)
    return replace(table, ambiguity=intervals)


def lay_out(
    model: HasModelInternals, sets: AmbiguitySet | None, optimistic: bool
) -> Ambiguity | None:
    """Check the sets against a model, and return them as arrays over its outcomes.

    None stands for sets that leave nature no choice.
    """
    _check_arguments(sets, optimistic)
    record = internals(model)
    if sets is None:
        return None
    if isinstance(sets, Intervals):
        return _lay_out_intervals(record, sets, bool(optimistic))
    return _balls(record.table, _radius_of_rows(record, sets), sets, bool(optimistic))


def _check_arguments(sets: object, optimistic: object) -> None:
    if not isinstance(sets, AmbiguitySet | None):
        raise ModelError(
            f"expected TotalVariation, Intervals, KullbackLeibler or None, not {sets!r:.60}"
        )
    if optimistic not in (True, False):
        raise ModelError(f"optimistic must be True or False, not {optimistic!r:.60}")


def _radius_of_rows(model: ModelInternals, ball: _Ball) -> Floats:
    table = model.table
    shape = (model.n_states, model.n_actions)
    given = real_array("radius", ball.radius)
    if given.shape not in ((), shape):
        raise ModelError(
            f"radius has shape {given.shape}; expected a number, or one for each state and "
            f"action, {shape}"
        )

    radius = np.broadcast_to(given, shape)[table.row_state, table.row_action].astype(float)
    valid = radius >= 0
    if not valid.all():
        row = int(valid.argmin())
        raise ModelError(
            f"{model.names.row(table, row)}: the radius is {radius[row]}; expected at least 0"
        )
    return radius


def _balls(table: Table, radius: Floats, ball: _Ball, optimistic: bool) -> Ambiguity | None:
    """Lay out a ball of the given ``radius`` for each row."""
    if not radius.any():
        return None
    kind = TOTAL_VARIATION if isinstance(ball, TotalVariation) else KULLBACK_LEIBLER
    return Ambiguity(kind, optimistic, np.repeat(radius, np.diff(table.row_ptr)))


def _lay_out_intervals(
    model: ModelInternals, intervals: Intervals, optimistic: bool
) -> Ambiguity | None:
    table = model.table
    lower = _for_each_outcome("lower", intervals.lower, model.n_outcomes)
    upper = _for_each_outcome("upper", intervals.upper, model.n_outcomes)
    stand_ins = table.outcome_ptr[model.terminal]
    lower[stand_ins] = 1
    upper[stand_ins] = 1
    _check_each_holds_a_probability(model, lower, upper)

    lower = lower.clip(min=0)
    upper = upper.clip(max=1)
    lower_sum = np.add.reduceat(lower, table.row_ptr[:-1])
    upper_sum = np.add.reduceat(upper, table.row_ptr[:-1])
    misses_one = (lower_sum > 1 + SUM_TOLERANCE) | (upper_sum < 1 - SUM_TOLERANCE)
    if misses_one.any():
        row = int(misses_one.argmax())
        raise ModelError(
            f"{model.names.row(table, row)}: the intervals hold no distribution, since their sum "
            f"is [{lower_sum[row]:.9g}, {upper_sum[row]:.9g}], which leaves out 1. The lower ends "
            "must sum to at most 1, and the upper ends to at least 1"
        )

    if np.array_equal(lower, table.probability) and np.array_equal(upper, lower):
        return None

    # Rescale the rows that miss 1 within the tolerance, but by more than their sum's own rounding.
    counts = np.diff(table.row_ptr)
    lower /= np.repeat(np.where(lower_sum > 1 + EPS * counts, lower_sum, 1), counts)
    upper /= np.repeat(np.where(upper_sum < 1 - EPS * counts, upper_sum, 1), counts)
    return Ambiguity(INTERVALS, optimistic, upper, lower)


def _for_each_outcome(name: str, given: ArrayLike, n_outcomes: int) -> Floats:
    array = real_array(name, given)
    if array.shape not in ((), (n_outcomes,)):
        raise ModelError(
            f"{name} has shape {array.shape}; expected one entry for each of the "
            f"{n_outcomes:,} outcomes, in the order of to_outcomes(), which is by state and action"
        )
    return np.broadcast_to(array, n_outcomes).astype(float)


def _check_each_holds_a_probability(model: ModelInternals, lower: Floats, upper: Floats) -> None:
    valid = np.maximum(lower, 0) <= np.minimum(upper, 1)
    if valid.all():
        return

    table = model.table
    outcome = int(valid.argmin())
    place = model.names.row(table, segment_of(table.row_ptr, outcome))
    successor = model.names.state(int(table.successor[outcome]))
    raise ModelError(
        f"{place}: the interval [{lower[outcome]:.9g}, {upper[outcome]:.9g}] for {successor} holds "
        "no probability; it needs lower ≤ upper, and a point from 0 to 1"
    )


def sets_of(model: HasModelInternals) -> AmbiguitySet | None:
    """Return a model's sets as a user gives them. This is the inverse of `lay_out`."""
    record = internals(model)
    table = record.table
    sets = table.lotteries.ambiguity
    if sets is None:
        return None
    if sets.opens.size:
        raise ModelError(
            "the model comes from with_policy of a random policy, so its ambiguity sets are not "
            "one for each state and action; keep the model and the policy apart, and pass both to "
            "evaluate"
        )
    if sets.kind == INTERVALS:
        lower, upper = table.spell_out(sets.floor), table.spell_out(sets.reach)
        return Intervals(lower=frozen(lower, float), upper=frozen(upper, float))

    ball = TotalVariation if sets.kind == TOTAL_VARIATION else KullbackLeibler
    row_radius = table.by_row(sets.reach[table.lotteries.row_ptr[:-1]])
    if (row_radius == row_radius[0]).all():
        return ball(radius=float(row_radius[0]))
    radius = np.zeros((record.n_states, record.n_actions))
    radius[table.row_state, table.row_action] = row_radius
    return ball(radius=radius)


def in_words(sets: Ambiguity) -> str:
    """Describe the sets, as in "the worst case within intervals"."""
    case = "the best" if sets.optimistic else "the worst"
    if sets.kind == INTERVALS:
        return f"{case} case within intervals"
    up_to = "up to " if sets.reach.min() < sets.reach.max() else ""
    return f"{case} case within {sets.kind} radius {up_to}{sets.reach.max():.6g}"
