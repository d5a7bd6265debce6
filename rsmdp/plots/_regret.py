"""How far agents are from the optimum as they train."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from rsmdp._core import Floats
from rsmdp._labels import Label
from rsmdp.plots._axes import (
    axes,
    finite,
    legend,
    legend_name,
    literal,
    marker,
    note,
    numbers,
    spread,
)
from rsmdp.plots._rows import Row, RowsLike, as_records, has_columns, is_blank

# The longest name in a legend, and the longest title.
_NAME_WIDTH = 60
_TITLE_WIDTH = 70


class HasRows(Protocol):
    @property
    def rows(self) -> Sequence[Row]: ...


class _Runs(NamedTuple):
    """The (runs, steps) regrets of one agent. NaN stands where a run has no figure."""

    name: object
    steps: Floats
    regrets: Floats


def regret(
    steps: ArrayLike | RowsLike | HasRows | Mapping[Label, ArrayLike | RowsLike],
    regrets: ArrayLike | Mapping[Label, ArrayLike] | None = None,
    *,
    label: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot how far an agent is from the optimum as it trains.

    Several runs are drawn as their median, with a band over their range. Where a run's regret is
    infinite, a triangle stands on the top edge.

    Args:
        steps: When the regret was measured. Or, alone, the regrets, numbered from 1. Or, alone,
            the rows of one or more `Grader`: each agent in them gets a line, and each seed is a
            run. One that was graded without ``steps``, beside others that have them, is a level.
        regrets: One number for each step; or (runs, steps); or a mapping from names to either.
        label: The line's name in the legend.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes.

    Raises:
        ValueError: The shapes do not match, or the rows have no regret.

    Examples:
        Two runs, each graded at three times:

        >>> import rsmdp
        >>> ax = rsmdp.plots.regret([0, 100, 200], [[5, 2, 0], [5, 3, 1]], label="Q-learning")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('training steps', 'regret')
    """
    when = None if regrets is None else steps
    given = steps if regrets is None else regrets
    by_name = given if isinstance(given, Mapping) else {label: given}
    curves = []
    titles = set()
    for name, values in by_name.items():
        rows = _graded_rows(values) if when is None else None
        if rows is None:
            curves.append(_runs_of_numbers(name, when, values))
        else:
            curves += _runs_of_rows(name, rows)
            titles |= set(map(_title, rows))

    ax = axes(ax)
    for curve in curves:
        _draw_runs(ax, curve)
    if any(np.isinf(curve.regrets).any() for curve in curves):
        ax.margins(y=0.15)  # Room for the note.
        note(ax, "triangles on the edge: infinite regret")
    ax.axhline(0, color="0.6", lw=0.8, zorder=1)
    ax.set(xlabel="training steps", ylabel="regret")
    if len(titles) == 1 and not ax.get_title():
        ax.set_title(literal(titles.pop(), _TITLE_WIDTH), fontsize="medium")
    legend(ax)
    return ax


def _draw_runs(ax: Axes, curve: _Runs) -> None:
    name = legend_name(curve.name, _NAME_WIDTH)
    steps = curve.steps
    runs = curve.regrets
    is_level = np.isnan(steps).all()
    middle = finite(np.array([_median(column) for column in runs.T]))
    if is_level:
        (line,) = ax.plot([], [], "--", lw=1, label=name)
        if np.isfinite(middle[0]):
            ax.axhline(middle[0], ls="--", lw=1, color=line.get_color())
    else:
        (line,) = ax.plot(steps, middle, marker=marker(steps), label=name)
    colour = line.get_color()
    if len(runs) > 1 and not is_level:
        low = np.fmin.reduce(finite(runs))
        high = np.fmax.reduce(finite(runs))
        ax.fill_between(steps, low, high, color=colour, alpha=0.2, lw=0)

    # These have the data's steps, and a height that is a share of the axes.
    edges = ax.transAxes if is_level else ax.get_xaxis_transform()
    for infinity, height, shape in ((np.inf, 1, "^"), (-np.inf, 0, "v")):
        places = np.nan_to_num(steps[(runs == infinity).any(axis=0)])
        if len(places):
            heights = np.full(len(places), height)
            ax.plot(places, heights, shape, color=colour, transform=edges, clip_on=False)


def _median(values: Floats) -> float:
    known = values[~np.isnan(values)]
    with np.errstate(invalid="ignore"):  # +inf and −inf have no middle.
        return float(np.median(known)) if len(known) else np.nan


def _runs_of_numbers(name: object, steps: object, regrets: object) -> _Runs:
    """Check one agent's regrets, and return those to draw, in order of the steps."""
    given = numbers(regrets, "regrets", 1, 2)
    runs = np.atleast_2d(given)
    count = runs.shape[1]
    x = np.arange(1.0, count + 1) if steps is None else numbers(steps, "steps", 1)
    if len(x) != count:
        raise ValueError(
            f"regrets has shape {given.shape}; expected ({len(x)},) or (runs, {len(x)}), "
            "to match steps"
        )
    shown = np.argsort(x, kind="stable")[spread(count)]
    return _Runs(name, x[shown], runs[:, shown])


def _graded_rows(given: object) -> list[Row] | None:
    """Return the rows of a grader, a frame, or a list of rows or of those; else None."""
    given = as_records(getattr(given, "rows", given) if callable(given) else given)
    if has_columns(given, "regret"):
        assert isinstance(given, Mapping)
        return [given]
    if not isinstance(given, list | tuple) or not given:
        return None
    rows = []
    for part in given:
        found = _graded_rows(part)
        if found is None:
            return None
        rows += found
    return rows


def _title(row: Row) -> str:
    return ", ".join(str(row[name]) for name in ("measure", "criterion") if row.get(name))


def _runs_of_rows(label: object, rows: list[Row]) -> list[_Runs]:
    """Return the runs of each agent, apart for each measure and criterion."""
    if all(is_blank(row["regret"]) for row in rows):
        raise ValueError(
            "the rows have no regret, since the optimum of their measure is not known. Grade under "
            "a measure that solve_static takes, or plot the rows' values yourself"
        )
    titles_differ = len(set(map(_title, rows))) > 1
    agents_differ = len({row.get("agent") for row in rows}) > 1
    by_name: dict[str, list[Row]] = {}
    for row in rows:
        parts = [] if label is None else [str(label)]
        if (label is None or agents_differ) and not is_blank(row.get("agent")):
            parts.append(str(row["agent"]))
        if titles_differ:
            parts.append(_title(row))
        by_name.setdefault(", ".join(parts), []).append(row)

    any_has_steps = not all(is_blank(row.get("steps")) for row in rows)
    return [_runs_of_agent(name or None, group, any_has_steps) for name, group in by_name.items()]


def _runs_of_agent(name: object, rows: list[Row], others_have_steps: bool) -> _Runs:
    """Put the runs on common steps. Rows that repeat a seed and its steps are further runs."""
    if others_have_steps and len(rows) == 1 and is_blank(rows[0].get("steps")):
        return _Runs(name, np.array([np.nan]), np.array([[rows[0]["regret"]]], float))

    runs: dict[tuple[str, int], dict[float, float]] = {}
    grades_of_seed: Counter[str] = Counter()
    repeats: Counter[tuple[str, float]] = Counter()
    for row in rows:
        seed = str(row.get("seed"))
        grades_of_seed[seed] += 1
        step = grades_of_seed[seed] if is_blank(row.get("steps")) else row["steps"]
        repeats[seed, step] += 1
        runs.setdefault((seed, repeats[seed, step]), {})[step] = row["regret"]

    steps = np.array(sorted({step for run in runs.values() for step in run}), float)
    steps = steps[spread(len(steps))]
    return _Runs(name, steps, np.array([_at_steps(run, steps) for run in runs.values()]))


def _at_steps(run: dict[float, float], steps: Floats) -> Floats:
    """Interpolate a run between its own steps."""
    own_steps, regrets = np.array(sorted(run.items()), float).T
    return np.interp(steps, own_steps, regrets, left=np.nan, right=np.nan)
