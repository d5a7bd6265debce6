"""The convergence of a solve, and one figure that sums up any solution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from rsmdp._core import Floats
from rsmdp.plots._axes import (
    MOST_POINTS,
    axes,
    finite,
    label_ticks,
    legend,
    literal,
    note,
    numbers,
    spread,
)
from rsmdp.plots._policy import as_grid, policy
from rsmdp.policies import StaticPolicy
from rsmdp.solutions import Solution
from rsmdp.solvers import criterion_of


def convergence(
    solution: Solution | ArrayLike,
    *,
    gap: bool = False,
    label: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the lower and upper bounds after each sweep.

    Args:
        solution: An average or discounted solution, or its ``history``.
        gap: Plot the distance between the bounds instead, on a logarithmic scale.
        label: The solve's name in the legend.
        ax: Where to draw; a new figure by default.
    """
    if hasattr(solution, "policy") and not hasattr(solution, "history"):
        raise ValueError(
            f"a {type(solution).__name__} has no history of bounds; expected the result of "
            "solve_average or solve_discounted"
        )
    history = numbers(getattr(solution, "history", solution), "history", 2)
    if history.shape[1] != 2:
        raise ValueError(f"history has shape {history.shape}; expected (iterations, 2)")
    shown = spread(len(history))
    x, (lower, upper) = shown + 1, finite(history[shown]).T
    marker = "o" if len(x) <= 40 else ""
    name = None if label is None else literal(label)
    ax = axes(ax)
    if gap:
        ax.plot(x, upper - lower, marker=marker, ms=4, label=name)
        if (upper > lower).any():
            ax.set_yscale("log")
        ax.set_ylabel("upper bound − lower bound")
    else:
        (line,) = ax.plot(x, upper, marker=marker, ms=4, label=name or "upper bound")
        colour = line.get_color()
        lower_name = None if name else "lower bound"
        ax.plot(x, lower, "--", marker=marker, ms=4, color=colour, label=lower_name)
        ax.fill_between(x, lower, upper, color=colour, alpha=0.15, lw=0)
        ax.set_ylabel(getattr(solution, "_noun", "value"))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set_xlabel("sweep")
    legend(ax)
    return ax


def solution(solution: Solution) -> Figure:
    """Return a figure of a solution's policy, its values and, if recorded, its convergence.

    The figure does not belong to pyplot, so it needs no display and no closing. Save it with
    ``figure.savefig(path)``.
    """
    criterion = criterion_of(solution)
    title = ", ".join(filter(None, [literal(solution.measure, 60), criterion.title]))
    title += "" if solution.converged else " (not converged)"
    if criterion.by_state:
        figure = _panels(solution)
    else:
        figure = _plan_panels(solution)
        title += f"\nvalue of the {criterion.risk} {solution.start_value:.8g}"
        title += f", bounds {solution._widest_gap():.2g} apart"
    figure.suptitle(title)
    return figure


def _panels(solution: Any) -> Figure:
    found, states = solution._by_state(), solution.state_labels
    timed = not solution._as_policy().is_stationary
    names = {name + " at time 0" * timed: each for name, each in solution._columns().items()}
    curves = [(name, name.capitalize(), np.atleast_2d(each)[0]) for name, each in names.items()]
    if solution._has_one_value:
        (_, first, _), (name, _, curve) = curves
        curves = [(name, f"{first} {found.value[0]:.6g}; {name} by state", curve)]
    history = len(getattr(solution, "history", ())) > 0
    count = 1 + len(curves) + history
    rows, columns = (2, 2) if count == 4 else (1, count)
    figure = Figure((4.8 * columns, 4.2 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns).flat)
    _policy_panel(panels[0], solution, "Policy")
    flat = timed or not solution.converged  # To match, or to show bounds.
    grid = None if flat else as_grid(np.arange(len(states)), states, None)
    for ax, (name, title, curve) in zip(panels[1:], curves, strict=False):
        _by_state(ax, curve, states, name, grid)
        ax.set_title(title)
    if not solution.converged:
        bounds = finite(np.array(found[1:]))
        x = spread(len(states))
        panels[1].fill_between(x, *bounds[:, x], color="0.85", step="mid", label="bounds")
        legend(panels[1])
    if history:
        convergence(solution, gap=True, ax=panels[-1]).set_title("Convergence")
    return figure


def _by_state(ax: Axes, values: Floats, states: Sequence[Any], name: str, grid: Any) -> None:
    """Plot one number for each state; for a long line of states, the range of each run of them."""
    shown, count = finite(values), len(values)
    if infinite := np.count_nonzero(np.isinf(values)):
        note(ax, f"unbounded in {infinite:,} of {count:,} states")
    if grid is not None:
        places, rows, columns = grid
        image = ax.imshow(np.where(places < 0, np.nan, shown[places]), aspect="auto")
        ax.figure.colorbar(image, ax=ax, label=name)
        ax.set(xlabel="state[1]", ylabel="state[0]")
        label_ticks(ax.xaxis, columns)
        label_ticks(ax.yaxis, rows)
        return
    if count <= MOST_POINTS:
        ax.plot(shown, "o-" if count <= 60 else ".", lw=0.8, ms=5 if count <= 60 else 3)
    else:
        starts = spread(count, 600)
        low, high = np.fmin.reduceat(shown, starts), np.fmax.reduceat(shown, starts)
        ax.fill_between(starts, low, high, color="C0", lw=1.2)
    ax.set(xlabel="state", ylabel=name, xlim=(-0.5 - count / 50, 1.02 * count - 0.5))
    label_ticks(ax.xaxis, states)


def _policy_panel(ax: Axes, solution: Solution, title: str) -> None:
    if (shown := solution._as_policy()).is_random or shown.horizon == 0:
        note(ax, "a random policy" if shown.is_random else "no decisions")
    else:
        policy(solution, ax=ax)
    ax.set_title(title)


def _plan_panels(solution: Solution) -> Figure:
    plan = solution._as_policy().memory
    figure = Figure((11 if plan else 7, 4.4), layout="constrained")
    panels = figure.subplots(1, 2 if plan else 1, squeeze=False)[0]
    _policy_panel(panels[-1], solution, "Policy")
    if plan:
        first = plan.action(np.arange(len(solution.state_labels)))[None]
        opening = replace(solution, policy=StaticPolicy(actions=first, horizon=1, discount=1.0))
        _policy_panel(panels[0], opening, "First decision")
    return figure
