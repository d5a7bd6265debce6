"""The distribution of a return, with its value at risk and expected shortfall."""

from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from rsmdp._core import Floats
from rsmdp.measures import Expectation, ExpectedShortfall, ValueAtRisk, as_series
from rsmdp.plots._axes import axes, legend_name, numbers
from rsmdp.solutions import ReturnDistribution

_MOST_ATOMS = 40
# Outcomes closer than this, relatively, differ only by rounding: no histogram can part them.
_ROUNDING = 1e-12
# Outcomes count as a lattice if they span at most this many of their smallest step.
_MOST_LATTICE_STEPS = 1e4


class _Sample(Protocol):
    """A result of `simulate`."""

    @property
    def returns(self) -> Floats: ...


def returns(
    outcomes: ArrayLike | ReturnDistribution | _Sample,
    probabilities: ArrayLike | None = None,
    *,
    tail: float = 0.05,
    label: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a distribution of returns, and mark its mean, VaR and ES as returns, not as losses.

    Up to 40 distinct outcomes are drawn one by one, and more as a histogram. The marks come from
    the outcomes themselves, not from the bins.

    Args:
        outcomes: A sample, the possible returns, or a result of `simulate` or
            `return_distribution`.
        probabilities: The probability of each outcome; equal by default.
        tail: The mass of the bad tail.
        label: The distribution's name in the legend.
        ax: Where to draw; a new figure by default.
    """
    sign = -1.0 if getattr(outcomes, "minimize", False) is True else 1.0
    if isinstance(outcomes, ReturnDistribution):
        outcomes, probabilities = outcomes
    x = numbers(as_series(getattr(outcomes, "returns", outcomes)), "outcomes", 1)
    chances = as_series(probabilities)
    mean = Expectation().value(x, chances)
    quantile = ValueAtRisk(tail=tail).value(x, chances)
    shortfall = ExpectedShortfall(tail=tail).value(x, chances)

    weights = np.ones(len(x)) if chances is None else numbers(chances, "probabilities", 1)
    possible = weights > 0
    atoms, atom_of = np.unique(sign * x[possible] + 0.0, return_inverse=True)
    mass = np.bincount(atom_of, weights[possible]) / weights.sum()

    ax = axes(ax)
    if len(atoms) <= _MOST_ATOMS or np.ptp(atoms) < _ROUNDING * np.abs(atoms).max():
        colour = _draw_atoms(ax, atoms, mass, legend_name(label))
    else:
        colour = _draw_histogram(ax, atoms, mass, legend_name(label))

    percent = f"{100 * float(tail):.3g}%"
    marks = [
        ("mean", mean, ":"),
        (f"VaR at {percent}", quantile, "--"),
        (f"ES at {percent}", shortfall, "-"),
    ]
    for name, value, style in marks:
        place = sign * float(value) + 0.0
        ax.axvline(place, color=colour, ls=style, lw=1.4, label=f"{name}: {place:.5g}")
    ax.set_xlabel("return" if sign > 0 else "cost")
    ax.set_ylim(0, 1.08 * ax.dataLim.y1)
    ax.legend(fontsize="small")
    return ax


def _draw_atoms(ax: Axes, atoms: Floats, mass: Floats, name: str | None) -> ColorType:
    """Draw a stem for each outcome, and return their colour."""
    (dots,) = ax.plot(atoms, mass, "o", label=name)
    ax.vlines(atoms, 0, mass, color=dots.get_color(), lw=4, alpha=0.45)
    ax.set_ylabel("probability")
    ax.update_datalim([(atoms[0], 0)])
    return dots.get_color()


def _draw_histogram(ax: Axes, atoms: Floats, mass: Floats, name: str | None) -> ColorType:
    """Draw the density, and return its colour."""
    edges = _edges(atoms)
    density = np.histogram(atoms, edges, weights=mass)[0] / np.diff(edges)
    x = np.repeat(edges, 2)
    y = np.pad(np.repeat(density, 2), 1)
    (outline,) = ax.plot(x, y, lw=1, label=name)
    ax.fill_between(x, y, color=outline.get_color(), alpha=0.25, lw=0)
    ax.set_ylabel("density")
    return outline.get_color()


def _edges(atoms: Floats) -> Floats:
    """Return bin edges. On a lattice each bin holds as many points, so no false teeth appear."""
    span = np.ptp(atoms)
    step = np.diff(atoms).min()
    n_bins = int(np.clip(2 * np.sqrt(len(atoms)), 20, 60))
    if span > _MOST_LATTICE_STEPS * step:
        return np.linspace(atoms[0], atoms[-1], n_bins + 1)

    width = step * np.ceil(span / n_bins / step)
    n_edges = (span + step / 2) // width + 2
    return atoms[0] - step / 2 + width * np.arange(n_edges)
