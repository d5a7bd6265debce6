"""The convergence of a solve, and one figure that sums up any solution."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from rsmdp._core import Bounded
from rsmdp.plots._axes import axes, finite, legend, literal, note, numbers, spread
from rsmdp.plots._by_state import FACETS_ACROSS, MOST_FACETS
from rsmdp.plots._policy import following, policy
from rsmdp.plots._scales import Layout
from rsmdp.plots._values import Values, curves_of
from rsmdp.policies import StaticPolicy
from rsmdp.solutions import ConstrainedSolution, Solution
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
    if getattr(solution, "minimize", False):
        history = 0.0 - history[:, ::-1]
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
        ax.set_ylabel(getattr(solution, "_shown_noun", "value"))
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
        found = solution._shown(Bounded(solution.start_value, solution.lower, solution.upper))
        title += f"\n{solution._shown_noun} of the {criterion.risk} {found.value:.8g}"
        title += f", bounds {solution._widest_gap():.2g} apart"
    figure.suptitle(title)
    return figure


def _panels(solution: Any) -> Figure:
    found, layout = solution._shown(solution._by_state()), Layout.of_solution(solution)
    curves = [(name, name.capitalize(), each) for name, each in curves_of(solution).items()]
    if solution._has_one_value:
        (_, first, _), (name, _, curve) = curves
        curves = [(name, f"{first} {found.value[0]:.6g}; {name} by state", curve)]
    history = len(getattr(solution, "history", ())) > 0
    count = 1 + len(curves) + history
    if not (
        solution._as_policy().is_stationary and solution.converged
    ):  # To match, or to show bounds.
        layout = Layout.line(solution.state_labels, solution.state_variables)
    if len(layout.scales) == 3:  # Facets need the whole width, and have titles of their own.
        down = -(-min(*map(len, layout.scales), MOST_FACETS) // FACETS_ACROSS)
        heights = [2.4 * down + 0.8] * (count - history) + [3.0] * history
        figure = Figure((11, sum(heights)), layout="constrained")
        parts = figure.subfigures(count, height_ratios=heights, squeeze=False)[:, 0]
        panels, entitle = [part.subplots() for part in parts], [part.suptitle for part in parts]
    else:
        rows, columns = (2, 2) if count == 4 else (1, count)
        figure = Figure((4.8 * columns, 4.2 * rows), layout="constrained")
        panels = list(figure.subplots(rows, columns).flat)
        entitle = [ax.set_title for ax in panels]
    _policy_panel(panels[0], solution)
    for ax, (name, _, curve) in zip(panels[1:], curves, strict=False):
        Values(curve, name).draw(ax, layout)
    if not solution.converged:
        (states,), bounds = layout.scales, finite(np.array(found[1:]))
        shown = states.order[spread(len(states))]
        panels[1].fill_between(
            states.positions[shown], *bounds[:, shown], color="0.85", step="mid", label="bounds"
        )
        legend(panels[1])
    if history:
        convergence(solution, gap=True, ax=panels[-1])
    for write, title in zip(
        entitle, ["Policy", *(title for _, title, _ in curves), "Convergence"], strict=False
    ):
        write(title)
    return figure


def _policy_panel(ax: Axes, solution: Solution, title: str = "") -> None:
    shown = solution._as_policy()
    if (shown.is_random and not isinstance(solution, ConstrainedSolution)) or shown.horizon == 0:
        note(ax, "a random policy" if shown.is_random else "no decisions")
    else:
        ax = policy(solution, ax=ax)
    if title:
        ax.set_title(title)


def _plan_panels(solution: Solution) -> Figure:
    plan = solution._as_policy().memory
    figure = Figure((11 if plan else 7, 4.4), layout="constrained")
    panels = figure.subplots(1, 2 if plan else 1, squeeze=False)[0]
    _policy_panel(panels[-1], solution, "Policy")
    if plan:
        first = plan.action(np.arange(len(solution.state_labels)))[None]
        opening = StaticPolicy(actions=first, horizon=1, discount=1.0)
        _policy_panel(panels[0], following(solution, opening), "First decision")
    return figure
