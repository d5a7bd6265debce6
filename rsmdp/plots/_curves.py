"""Curves over aversions: the gain, and the mean–risk frontier."""

from collections.abc import Iterable, Sequence, Sized
from typing import Protocol, runtime_checkable

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from rsmdp._core import Floats, Ints, internals
from rsmdp.plots._axes import axes, finite, legend, legend_name, literal, marker, numbers
from rsmdp.plots._rows import Row, Rows, RowsLike, as_records, column, has_columns
from rsmdp.solutions import Solution

# The longest name in a legend.
_NAME_WIDTH = 60
# States whose values differ by less than this, relatively, get no band.
_SAME_VALUE = 1e-6
# The width and height that a point's name takes, as shares of the data's range.
_NAME_SIZE = (0.3, 0.06)


@runtime_checkable
class HasAversion(Protocol):
    """A `PolicySwitch`."""

    @property
    def aversion(self) -> float: ...


def gain(
    aversions: ArrayLike | RowsLike,
    gains: ArrayLike | Sequence[Solution | ArrayLike] | None = None,
    *,
    against: str | None = None,
    switches: Iterable[HasAversion | float] | None = None,
    label: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the optimal gain, or value, against the aversion.

    Args:
        aversions: One number for each point. Or, alone, the rows of a `sweep`: then each setting
            of the other parameters gets a line, with the mean of its policies dashed.
        gains: For each aversion a number, one number for each state, or a solution. Where
            states differ, the line is their mean and a band covers their range.
        against: The sweep's column for the horizontal axis. By default the aversion or, if that
            does not vary, the first number that does.
        switches: The result of `policy_switches`, or aversions, to mark with vertical lines.
            Without them, a lone line of a sweep has a ring wherever its policy is a new one.
        label: The line's name in the legend.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes.

    Raises:
        ValueError: The lists differ in length, the sweep has no solved row, or it has no column of
            numbers to plot against.

    Examples:
        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_arrays([[[0.9, 0.1], [0.5, 0.5]]], [1, 0])
        >>> rows = rsmdp.sweep(mdp, aversions=[0, 0.5, 1])
        >>> rsmdp.plots.gain(rows).get_xlabel()
        'aversion'
    """
    places = None if switches is None else [_aversion_of(each) for each in switches]
    if gains is None:
        return _gain_of_rows(Rows(aversions, "gains"), against, places, label, ax)

    x = numbers(aversions, "aversions", 1)
    y, noun = _read_gains(gains)
    _same_length(aversions=x, gains=y)
    order = np.argsort(x, kind="stable")
    x = x[order]
    y = finite(y.reshape(len(x), -1)[order])

    ax = axes(ax)
    (line,) = ax.plot(x, y.mean(axis=1), marker=marker(x), label=_name(label))
    low = y.min(axis=1)
    high = y.max(axis=1)
    if (high - low > _SAME_VALUE * np.abs(high)).any():
        band = "range over the states" if label is None else None
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, lw=0, label=band)
    _mark_switches(ax, places)
    return _finish(ax, x, noun, literal(against or "aversion"))


def frontier(
    risks: ArrayLike | RowsLike,
    means: ArrayLike | None = None,
    *,
    names: Sequence[object] | None = None,
    label: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean of each policy against its risk, and join those that no other beats on both.

    Args:
        risks: The risk of each policy; lower is better. Or, alone, the rows of a `sweep`. Their
            risk is that under the sweep's ``yardstick``. Without one, all the points are joined,
            against the mean less the row's own value. Or the rows of `constrained_frontier`.
        means: The mean of each policy.
        names: Text to write by the points.
        label: The line's name in the legend.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes.

    Raises:
        ValueError: The lists differ in length, or a lone argument is not the rows of a sweep or of
            a frontier.

    Examples:
        The third policy has more risk and a lower mean than the second, so the line leaves it out.

        >>> import rsmdp
        >>> ax = rsmdp.plots.frontier([1, 2, 3], [4, 6, 5], names=["safe", "bold", "rash"])
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('risk', 'mean')
    """
    if means is None:
        rows = as_records(risks)
        if isinstance(rows, Sequence) and rows and has_columns(rows[0], "on", "limit"):
            return _frontier_of_limits(rows, label, axes(ax))
        return _frontier_of_rows(Rows(rows, "means"), label, ax)

    x = numbers(risks, "risks", 1)
    y = numbers(means, "means", 1)
    if names is None:
        _same_length(risks=x, means=y)
    else:
        _same_length(risks=x, means=y, names=names)
    return _draw_frontier(axes(ax), x, y, 1, names, label)


def _aversion_of(switch: HasAversion | float) -> float:
    return switch.aversion if isinstance(switch, HasAversion) else switch


def _read_gains(gains: object) -> tuple[Floats, str]:
    """Return a number or a row of them for each aversion, and what they are called."""
    if not isinstance(gains, Sequence) or not any(isinstance(each, Solution) for each in gains):
        return numbers(gains, "gains", 1, 2), "gain"
    noun = internals(gains[0]).shown_noun if isinstance(gains[0], Solution) else "value"
    values = [_shown_values(each) if isinstance(each, Solution) else each for each in gains]
    return numbers(values, "gains", 1, 2), noun


def _shown_values(solution: Solution) -> Floats:
    """Return the value of each state, or else that of the start, as people read it."""
    by_state = internals(solution).by_state()
    values = np.asarray(solution.start_value if by_state is None else by_state.value)
    return 0.0 - values if solution.minimize else values


def _gain_of_rows(
    rows: Rows, against: str | None, switches: list[float] | None, label: object, ax: Axes | None
) -> Axes:
    choices = rows.abscissas()
    if not choices:
        raise ValueError(
            "the sweep has no aversion or other number to plot against; sweep over aversions= or a "
            "numeric parameter"
        )
    against = against or choices[0]
    if against not in choices:
        raise ValueError(f"against is {against!r}; expected one of {', '.join(choices)}")

    lines = rows.lines(against, label)
    marks_new_policies = switches is None and against in rows.numbers and len(lines) == 1
    ax = axes(ax)
    for count, (name, group) in enumerate(lines.items(), 1):
        group.sort(key=lambda row: row[against])
        x = column(group, against)
        values = rows.sign * column(group, rows.noun) + 0.0
        means = rows.sign * column(group, "mean") + 0.0
        (line,) = ax.plot(x, values, marker=marker(x), label=_name(name or "optimum"))
        mean_name = "mean of its policy" if count == len(lines) else None
        ax.plot(x, means, "--", lw=1, color=line.get_color(), label=mean_name)
        if marks_new_policies:
            _mark_new_policies(ax, group, x, values)

    if against == "aversion":
        _mark_switches(ax, switches)
    return _finish(ax, column(rows.rows, against), rows.shown_noun, literal(against))


def _mark_new_policies(ax: Axes, rows: list[Row], x: Floats, y: Floats) -> None:
    """Draw a ring around each point whose policy is not that of the point before."""
    policies = np.array([str(row.get("policy")) for row in rows])
    new = 1 + np.flatnonzero(policies[1:] != policies[:-1])
    if len(new):
        ax.scatter(x[new], y[new], 110, "none", edgecolors="0.35", label="a new policy")


def _mark_switches(ax: Axes, places: list[float] | None) -> None:
    if not places:
        return
    ax.vlines(
        places,
        0,
        1,
        transform=ax.get_xaxis_transform(),
        zorder=1,
        colors="0.55",
        linestyles="dotted",
        lw=1,
        label="the policy switches",
    )


def _draw_frontier(
    ax: Axes, risks: Floats, means: Floats, sign: int, names: Sequence[object] | None, label: object
) -> Axes:
    """``means`` holds rewards; a ``sign`` of −1 draws them as costs."""
    order = np.lexsort((-means, risks))
    order = order[np.isfinite(risks[order]) & np.isfinite(means[order])]
    best_with_less_risk = np.maximum.accumulate(np.append(-np.inf, means[order]))[:-1]
    is_efficient = means[order] > best_with_less_risk
    efficient = order[is_efficient]
    beaten = order[~is_efficient]

    y = sign * means
    (line,) = ax.plot(risks[efficient], y[efficient], marker=marker(efficient), label=_name(label))
    if len(beaten):
        ax.plot(risks[beaten], y[beaten], "o", ms=5, mfc="none", color=line.get_color(), zorder=1)
    _annotate(ax, risks, y, names, np.append(efficient, beaten))
    ax.set(xlabel="risk", ylabel="mean")
    legend(ax)
    return ax


def _frontier_of_limits(rows: Sequence[Row], label: object, ax: Axes) -> Axes:
    are_costs = "cost" in rows[0]
    means = column(rows, "cost" if are_costs else "mean")
    ax.plot(column(rows, "limit"), means, marker=marker(rows), ms=4, label=_name(label))
    ax.set_xlabel(f"limit on {literal(rows[0]['on'], _NAME_WIDTH)}")
    ax.set_ylabel("least mean cost" if are_costs else "best mean")
    legend(ax)
    return ax


def _frontier_of_rows(rows: Rows, label: object, ax: Axes | None) -> Axes:
    lines = rows.lines(None, label)
    yardstick = rows.rows[0].get("yardstick")
    ax = axes(ax)
    for name, group in lines.items():
        names = [_short_measure(row) for row in group] if len(lines) == 1 else None
        means = column(group, "mean")
        if yardstick is not None:
            _draw_frontier(ax, column(group, "risk"), means, rows.sign, names, name or None)
            continue
        # Risks under different measures cannot be ranked, so no point counts as beaten.
        premiums = means - column(group, rows.noun)
        order = np.argsort(premiums, kind="stable")
        y = rows.sign * means
        ax.plot(premiums[order], y[order], "o-", label=_name(name or None))
        _annotate(ax, premiums, y, names, order[np.isfinite(premiums[order])])

    are_costs = rows.sign < 0
    if yardstick:
        ax.set_xlabel(f"risk under {literal(yardstick, _NAME_WIDTH)}")
    elif are_costs:
        ax.set_xlabel("risk premium: cost less mean cost")
    else:
        ax.set_xlabel(f"risk premium: mean less {rows.noun}")
    ax.set_ylabel("mean cost" if are_costs else "mean")
    legend(ax)
    return ax


def _annotate(ax: Axes, x: Floats, y: Floats, names: Sequence[object] | None, order: Ints) -> None:
    """Name the points in ``order``, except those that would be written over an earlier one."""
    if names is None or not len(order):
        return
    names = list(names)  # A pandas series would look them up by its own index.
    places = np.column_stack([_as_shares(x, order), _as_shares(y, order)])
    written: list[int] = []
    for point in order.tolist():
        overlaps = (np.abs(places[written] - places[point]) < _NAME_SIZE).all(axis=1)
        if overlaps.any():
            continue
        written.append(point)
        text = literal(names[point])
        ax.annotate(text, (x[point], y[point]), (5, -11), textcoords="offset points", size="small")

    # Leave room for the names, to the right and below.
    right = x[order].max() + 0.25 * np.ptp(x[order])
    bottom = y[order].min() - 0.03 * np.ptp(y[order])
    ax.update_datalim([(right, bottom)])
    ax.autoscale_view()


def _as_shares(values: Floats, drawn: Ints) -> Floats:
    """Rescale the values so that those that are drawn run from 0 to 1."""
    span = np.ptp(values[drawn]) or 1
    return (values - values[drawn].min()) / span


def _short_measure(row: Row) -> str:
    if str(row["measure"]).startswith("Entropic(") and "aversion" in row:
        return f"aversion {row['aversion']:.3g}"
    return str(row["measure"])


def _finish(ax: Axes, x: Floats, ylabel: str, xlabel: str) -> Axes:
    """Label the axes, with a logarithmic scale if a linear one would crowd most of the points."""
    sizes = np.unique(np.abs(x[np.isfinite(x) & (x != 0)]))
    if _is_crowded(sizes):
        if np.nanmin(x) > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(sizes[0])), linscale=0.5)
            ax.autoscale_view()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    legend(ax)
    return ax


def _is_crowded(sizes: Floats) -> bool:
    """Whether sorted sizes span two decades, with half of them in the first 15% of the range."""
    if len(sizes) <= 2:
        return False
    return bool(sizes[-1] >= 100 * sizes[0] and np.median(sizes) <= 0.15 * sizes[-1])


def _same_length(**arrays: Sized) -> None:
    if len({len(array) for array in arrays.values()}) > 1:
        found = ", ".join(f"{len(array)} {name}" for name, array in arrays.items())
        raise ValueError(f"found {found}; expected as many of each")


def _name(label: object) -> str | None:
    return legend_name(label, _NAME_WIDTH)
