"""Policy maps: over a line of states, a grid, time, or a range of measures."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from rsmdp._core import Ints, check_count
from rsmdp.plots._axes import MOST_POINTS, axes, label_ticks, literal, numbers, spread
from rsmdp.policies import StaticPolicy
from rsmdp.solutions import Solution
from rsmdp.solvers import criterion_of

Labels = Sequence[Any]

_COLOURS = ("#4e79a7", "#f28e2b", "#76b7b2", "#e15759", "#edc948", "#b07aa1", "#59a14f", "#9c755f")
_ARROWS = {"left": "←", "right": "→", "up": "↑", "down": "↓"}
_ARROWS |= {"west": "←", "east": "→", "north": "↑", "south": "↓"}


def policy(
    solution: Solution | Sequence[Solution] | ArrayLike,
    *,
    shape: tuple[int, int] | None = None,
    time: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the action that a policy takes in each state.

    States labelled by pairs are drawn as a grid, and others along a line. A policy that depends
    on time, or a list of solutions, is drawn with one column for each time or solution. One that
    depends on the reward so far is drawn against that, by default at the time with most switches.

    Args:
        solution: A solution, a list of solutions of one model, or action indices of shape (S,)
            or (H, S).
        shape: Draw the states as a grid with these rows and columns, filled row by row.
        time: Draw a time-dependent policy at this time only; 0 if ``shape`` is given.
        ax: Where to draw; a new figure by default.
    """
    if isinstance(solution, Solution):
        if (own := solution._as_policy()).memory is not None:
            if shape is not None:
                raise ValueError(
                    "shape does not apply to a policy that depends on the reward so far"
                )
            return _by_reward(solution, own.memory, time, ax)
        if time is not None and own.horizon != 0:
            time = min(_check_time(time, own.horizon), len(own.rules) - 1)
    table, states, actions, (across, columns) = _read(solution)
    if time is not None and across != "time":
        raise ValueError("time applies only to a policy that depends on time")
    if across == "time" and (time is not None or shape is not None or len(table) == 1):
        table = table[_check_time(time or 0, len(table))]
    if table.ndim == 2:
        if shape is not None:
            raise ValueError("shape applies to one solution, not to a list of them")
        ax = _map(axes(ax), table.T, states, columns, actions, "lower")
        ax.set(xlabel=across, ylabel="state")
    elif (grid := as_grid(table, states, shape)) is not None:
        ax = _map(axes(ax), *grid, actions, "upper")
        ax.set(xlabel="state[1]", ylabel="state[0]")
        if shape is not None:
            ax.set(xlabel="column", ylabel="row")
    else:
        ax = _line(axes(ax), table, states, actions)
    return ax


def _check_time(time: Any, horizon: int | None) -> int:
    return check_count("time", time, 0, np.inf if horizon is None else horizon - 1)


def _by_reward(solution: Solution, plan: StaticPolicy, time: int | None, ax: Axes | None) -> Axes:
    states = solution.state_labels
    times = plan.switch_cell // len(states)
    time = _check_time(np.bincount(times).argmax() if time is None else time, plan.horizon)
    now = plan.switch_level[(times == time) & np.isfinite(plan.switch_level)]
    low, high = (now.min(), now.max()) if len(now) else (0.0, 0.0)
    margin = 0.1 * (high - low) or max(abs(high), 1.0) / 2
    edges = np.linspace(low - margin, high + margin, 601)
    shown = spread(len(states), 1000)
    table = plan.action(shown[:, None], time, (edges[:-1] + edges[1:]) / 2)
    rows = [states[k] for k in shown.tolist()]
    ax = _map(axes(ax), table, rows, edges, solution.action_labels, "lower")
    ax.set(xlabel=f"reward accumulated by time {time}", ylabel="state")
    return ax


def _read(source: Any) -> tuple[Ints, Labels, Labels, tuple[str, Labels]]:
    """Return the actions, both sets of labels, and what a 2-D table's first axis runs over."""
    if isinstance(source, Solution):
        if (own := source._as_policy()).is_random:
            raise ValueError(
                "the policy is random; to plot its likeliest actions, pass their argmax"
            )
        table = own.rules[0] if criterion_of(source).stationary else own.rules
        if source.terminal_states is not None:  # They have no decision to draw.
            table = np.where(np.isin(np.arange(table.shape[-1]), source.terminal_states), -1, table)
        if not table.size:
            raise ValueError("the horizon is 0, so there is no decision to plot")
        across = "time" if table.ndim == 2 else ""
        return table, source.state_labels, source.action_labels, (across, range(len(table)))
    if isinstance(source, Sequence) and source and all(isinstance(s, Solution) for s in source):
        shapes = {np.shape(each.policy) for each in source}
        if len(shapes) > 1 or np.ndim(source[0].policy) != 1:
            raise ValueError(
                f"the policies have shapes {sorted(shapes)}; expected stationary policies of "
                "one model"
            )
        table = np.array([each.policy for each in source])
        return table, source[0].state_labels, source[0].action_labels, _measures(source)
    array = numbers(source, "the policy", 1, 2)
    if not (valid := (array >= 0) & (array < 2**31) & (array == np.floor(array))).all():
        raise ValueError(f"the policy holds {array[~valid][0]}; expected action indices")
    across = "time" if array.ndim == 2 else ""
    states, actions = range(array.shape[-1]), range(int(array.max()) + 1)
    return array.astype(np.int64), states, actions, (across, range(len(array)))


def _measures(solutions: Sequence[Solution]) -> tuple[str, Labels]:
    names = [each.measure.replace("Expectation()", "Entropic(aversion=0)") for each in solutions]
    found = [re.fullmatch(r"Entropic\(aversion=([-+.e\d]+)\)", name) for name in names]
    if all(found):
        return "aversion", [f"{float(match[1]):.3g}" for match in found if match]
    return "measure", [each.measure for each in solutions]


def as_grid(table: Ints, states: Labels, shape: Any) -> tuple[Ints, Labels, Labels] | None:
    """Return the entries on a grid, −1 where there is no state, and the labels of its sides."""
    if shape is not None:
        try:
            rows, columns = table.reshape([check_count("shape", n, -1) for n in shape]).shape
        except (TypeError, ValueError):
            raise ValueError(
                f"shape is {shape!r}; expected (rows, columns) with {len(table)} cells, one for "
                "each state"
            ) from None
        return table.reshape(rows, columns), range(rows), range(columns)
    if not all(isinstance(label, tuple) and len(label) == 2 for label in states):
        return None
    sides, places = [], []
    for parts in zip(*states, strict=True):
        side = list(dict.fromkeys(parts))
        if all(isinstance(part, int | float) for part in side):
            side.sort()
        index = {part: k for k, part in enumerate(side)}
        sides.append(side)
        places.append([index[part] for part in parts])
    if len(sides[0]) * len(sides[1]) > 8 * len(table):
        return None
    grid = np.full((len(sides[0]), len(sides[1])), -1)
    grid[tuple(places)] = table
    return grid, sides[0], sides[1]


def _line(ax: Axes, table: Ints, states: Labels, actions: Labels) -> Axes:
    decided = table >= 0
    if len(actions) > 16 and len(used := np.unique(table[decided])) <= 16:
        table, actions = np.searchsorted(used, table), [actions[k] for k in used.tolist()]
    x, table = np.arange(len(table)), table if decided.all() else np.where(decided, table, np.nan)
    changes = np.flatnonzero(np.diff(table))
    if len(table) <= 60:
        ax.plot(x, table, "o-", drawstyle="steps-mid", lw=1)
    elif len(changes) <= 100:
        x = np.unique(np.concatenate((x[[0, -1]], changes, changes + 1)))
        ax.plot(x, table[x], drawstyle="steps-mid")
    elif len(table) <= MOST_POINTS:
        ax.plot(x, table, ".", ms=3)
    else:
        extent = (-0.5, len(table) - 0.5, -0.5, len(actions) - 0.5)
        bins = (200, min(len(actions), 200))
        counts = np.histogram2d(x, table, bins, (extent[:2], extent[2:]))[0].T
        image = ax.imshow(
            counts / counts.sum(axis=0).clip(min=1), "Blues", vmin=0, origin="lower", extent=extent
        )
        image.set_interpolation("nearest")
        ax.set_aspect("auto")
        ax.figure.colorbar(image, ax=ax, label="share of nearby states")
    ax.set(xlabel="state", ylabel="action", ylim=(-0.5, len(actions) - 0.5))
    label_ticks(ax.xaxis, states)
    label_ticks(ax.yaxis, actions)
    return ax


def _map(ax: Axes, table: Ints, rows: Labels, columns: Any, actions: Labels, origin: Any) -> Axes:
    """Colour each cell by its action. Past 1,000 rows or columns, evenly spaced ones are drawn.

    ``columns`` holds their labels or, as an array, their evenly spaced edges.
    """
    height, width = table.shape
    shown = table[np.ix_(spread(height, 1000), spread(width, 1000))]
    used = np.unique(shown[shown >= 0])
    few = len(actions) <= len(_COLOURS)
    if few:  # An action keeps its colour from one plot to the next.
        colours = ListedColormap([_COLOURS[k] for k in used])
    else:
        colours = ListedColormap(colormaps["YlGnBu"](0.04 + 0.8 * used / max(used[-1], 1)))
    ranks = np.ma.masked_array(np.searchsorted(used, shown), shown < 0)
    norm = BoundaryNorm(np.arange(len(used) + 1) - 0.5, len(used))
    ends = (-0.5, height - 0.5) if origin == "lower" else (height - 0.5, -0.5)
    numeric = isinstance(columns, np.ndarray)
    sides = (columns[0], columns[-1]) if numeric else (-0.5, width - 0.5)
    square = origin == "upper" and 1 / 4 <= height / width <= 4
    image = ax.imshow(
        ranks,
        colours,
        norm,
        aspect="equal" if square else "auto",
        interpolation="nearest",
        origin=origin,
        extent=(*sides, *ends),
    )
    if len(used) <= 12:
        keys = [Patch(fc=colours(k), label=literal(actions[a], 24)) for k, a in enumerate(used)]
        ax.legend(
            handles=keys if few else keys[::-1],
            title="action",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize="small",
        )
    else:
        bar = ax.figure.colorbar(image, ax=ax, label="action")
        bar.minorticks_off()
        label_ticks(bar.ax.yaxis, [actions[k] for k in used.tolist()])
    if origin == "upper" and max(height, width) <= 30:
        arrows = {k: _ARROWS.get(str(actions[k]).lower()) for k in used.tolist()}
        size = min(14, 220 / max(height, width))
        for (row, column), action in np.ndenumerate(table):
            if arrow := arrows.get(action):
                ax.text(column, row, arrow, ha="center", va="center", size=size)
    if not numeric:
        label_ticks(ax.xaxis, columns)
    label_ticks(ax.yaxis, rows)
    return ax
