"""Curves over aversions and over training: gain, the mean–risk frontier and regret."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rsmdp._types import Floats
from rsmdp.model._solutions import AverageSolution, Solution
from rsmdp.plots._axes import axes, finite, legend, literal, numbers, spread

Row = Mapping[str, Any]


def gain(
    aversions: Any, gains: Any = None, *, label: object = None, ax: Axes | None = None
) -> Axes:
    """Plot the optimal gain, or value, against the aversion.

    Args:
        aversions: One number for each point. Or, alone, the rows of a `sweep`: then each setting
            of the other parameters gets a line, with the mean of its policies dashed.
        gains: For each aversion a number, one number for each state, or a solution. Where
            states differ, the line is their mean and a band covers their range.
        label: The line's name in the legend.
        ax: Where to draw; a new figure by default.
    """
    if gains is None:
        return _gain_of_rows(_rows(aversions, "gains"), label, ax)
    x, name = numbers(aversions, "aversions", 1), "gain"
    if isinstance(gains, Sequence) and any(isinstance(each, Solution) for each in gains):
        name = "gain" if isinstance(gains[0], AverageSolution) else "value"
        gains = [start_values(each) if isinstance(each, Solution) else each for each in gains]
    y = numbers(gains, "gains", 1, 2)
    _same_length(aversions=x, gains=y)
    order = np.argsort(x, kind="stable")
    x, y = x[order], finite(y.reshape(len(x), -1)[order])
    ax = axes(ax)
    (line,) = ax.plot(x, y.mean(axis=1), marker=_marker(x), label=_name(label))
    low, high = y.min(axis=1), y.max(axis=1)
    if (high - low > 1e-6 * np.abs(high)).any():
        band = None if label is not None else "range over the states"
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, lw=0, label=band)
    return _aversion_axes(ax, x, name)


def frontier(
    risks: Any,
    means: Any = None,
    *,
    names: Sequence[object] | None = None,
    label: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean of each policy against its risk, and join those that no other beats on both.

    Args:
        risks: The risk of each policy; lower is better. Or, alone, the rows of a `sweep`. Their
            risk is that under the sweep's ``yardstick``, or else under each row's own measure.
        means: The mean of each policy.
        names: Text to write by the points.
        label: The line's name in the legend.
        ax: Where to draw; a new figure by default.
    """
    if means is None:
        return _frontier_of_rows(_rows(risks, "means"), label, ax)
    x, y = numbers(risks, "risks", 1), numbers(means, "means", 1)
    _same_length(risks=x, means=y, **({} if names is None else {"names": names}))
    order = np.lexsort((-y, x))
    order = order[np.isfinite(x[order]) & np.isfinite(y[order])]
    best = y[order] > np.maximum.accumulate(np.append(-np.inf, y[order]))[:-1]
    efficient, beaten = order[best], order[~best]
    ax = axes(ax)
    (line,) = ax.plot(x[efficient], y[efficient], marker=_marker(efficient), label=_name(label))
    if len(beaten):
        ax.plot(x[beaten], y[beaten], "o", ms=5, mfc="none", color=line.get_color(), zorder=1)
    if names is not None and len(order):
        place = np.column_stack([(v - v[order].min()) / (np.ptp(v[order]) or 1) for v in (x, y)])
        written: list[int] = []
        for k in np.append(efficient, beaten):
            if not (np.abs(place[written] - place[k]) < (0.2, 0.06)).all(axis=1).any():
                written.append(k)
                text = literal(list(names)[k])
                ax.annotate(text, (x[k], y[k]), (6, -10), textcoords="offset points", size="small")
        ax.margins(x=0.2, y=0.1)
    ax.set(xlabel="risk", ylabel="mean")
    legend(ax)
    return ax


def regret(
    steps: Any, regrets: Any = None, *, label: object = None, ax: Axes | None = None
) -> Axes:
    """Plot how far an agent is from the optimum as it trains.

    Args:
        steps: When the regret was measured. Or, alone, the regrets, numbered from 1.
        regrets: One number for each step; or (runs, steps), drawn as the median and a band over
            the range; or a mapping from names to either.
        label: The line's name in the legend.
        ax: Where to draw; a new figure by default.
    """
    if regrets is None:
        steps, regrets = None, steps
    curves = []
    for name, values in (regrets if isinstance(regrets, Mapping) else {label: regrets}).items():
        y = np.atleast_2d(numbers(values, "regrets", 1, 2))
        x = np.arange(1.0, y.shape[1] + 1) if steps is None else numbers(steps, "steps", 1)
        if len(x) != y.shape[1]:
            raise ValueError(
                f"regrets has shape {np.shape(values)}; expected ({len(x)},) or (runs, {len(x)}), "
                "to match steps"
            )
        shown = np.argsort(x, kind="stable")[spread(len(x))]
        curves.append((name, x[shown], y[:, shown]))
    ax = axes(ax)
    for name, x, y in curves:
        with np.errstate(invalid="ignore"):
            low, middle, high = finite(np.array([y.min(0), np.median(y, axis=0), y.max(0)]))
        (line,) = ax.plot(x, middle, marker=_marker(x), label=_name(name))
        if len(y) > 1:
            ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, lw=0)
    ax.axhline(0, color="0.6", lw=0.8, zorder=1)
    ax.set(xlabel="training steps", ylabel="regret")
    legend(ax)
    return ax


def start_values(solution: Any) -> Floats:
    """Return a solution's gain or value at time 0: one number for each state, or just one."""
    values = solution.gain if isinstance(solution, AverageSolution) else solution.value
    return np.atleast_2d(values)[0]


def _gain_of_rows(rows: list[Row], label: object, ax: Axes | None) -> Axes:
    rows = [{**row, "aversion": 0.0} if row["measure"] == "Expectation()" else row for row in rows]
    known = [row for row in rows if not _is_blank(row.get("aversion"))]
    if not known:
        raise ValueError("no row has an aversion; sweep over Entropic measures, or pass two arrays")
    groups = _groups(known, label)
    ax = axes(ax)
    for name, group in groups.items():
        group.sort(key=lambda row: row["aversion"])
        x, values, means = (_column(group, column) for column in ("aversion", "value", "mean"))
        (line,) = ax.plot(x, values, marker=_marker(x), label=_name(name or "optimum"))
        mean_name = "mean of its policy" if name == list(groups)[-1] else None
        ax.plot(x, means, "--", lw=1, color=line.get_color(), label=mean_name)
    average = all(row.get("criterion") == "average" for row in known)
    return _aversion_axes(ax, _column(known, "aversion"), "gain" if average else "value")


def _frontier_of_rows(rows: list[Row], label: object, ax: Axes | None) -> Axes:
    common = "risk" in rows[0]
    groups = _groups(rows, label)
    for name, group in groups.items():
        risks = _column(group, "risk") if common else -_column(group, "value")
        names = [_short_measure(row) for row in group] if len(groups) == 1 else None
        ax = frontier(risks, _column(group, "mean"), names=names, label=name or None, ax=ax)
    assert ax is not None
    under = literal(rows[0].get("yardstick"), 60) if common else "each policy's own measure"
    ax.set_xlabel(f"risk under {under}")
    return ax


def _rows(table: Any, other: str) -> list[Row]:
    """Return the solved rows of a sweep, given as a list or a data frame."""
    rows = table.to_dict("records") if hasattr(table, "columns") else table
    if not isinstance(rows, Sequence) or not all(
        isinstance(row, Mapping) and {"measure", "value"} <= row.keys() for row in rows
    ):
        raise ValueError(f"expected the rows of a sweep, or {other} as a second argument")
    if not (solved := [row for row in rows if not _is_blank(row["value"])]):
        raise ValueError("the sweep has no solved row to plot")
    return solved


def _groups(rows: list[Row], label: object) -> dict[str, list[Row]]:
    """Split rows by the columns that vary among those before ``measure``."""
    columns = list(rows[0])
    varying = [
        column
        for column in columns[: columns.index("measure")]
        if len({str(row[column]) for row in rows}) > 1
    ]
    groups: dict[str, list[Row]] = {}
    for row in rows:
        parts = [] if label is None else [str(label)]
        parts += [f"{column}={row[column]}" for column in varying]
        groups.setdefault(", ".join(parts), []).append(row)
    return groups


def _short_measure(row: Row) -> str:
    if str(row["measure"]).startswith("Entropic(") and not _is_blank(row.get("aversion")):
        return f"aversion {row['aversion']:.3g}"
    return str(row["measure"])


def _column(rows: list[Row], name: str) -> Floats:
    return finite(np.array([row.get(name) for row in rows], np.float64))


def _is_blank(cell: Any) -> bool:
    return cell is None or cell != cell


def _aversion_axes(ax: Axes, x: Floats, name: str) -> Axes:
    """Label the axes, with a logarithmic scale if a linear one would crowd most of the points."""
    sizes = np.unique(np.abs(x[np.isfinite(x) & (x != 0)]))
    if len(sizes) > 2 and sizes[-1] >= 100 * sizes[0] and np.median(sizes) <= 0.15 * sizes[-1]:
        if x.min() > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(sizes[0])), linscale=0.5)
            ax.autoscale_view()
    ax.set(xlabel="aversion", ylabel=name)
    legend(ax)
    return ax


def _same_length(**arrays: Any) -> None:
    if len({len(array) for array in arrays.values()}) > 1:
        found = ", ".join(f"{len(array)} {name}" for name, array in arrays.items())
        raise ValueError(f"found {found}; expected as many of each")


def _marker(points: Any) -> str:
    return "o" if len(points) <= 30 else ""


def _name(label: object) -> str | None:
    return None if label is None else literal(label, 60)
