"""The distribution of a return, with its value at risk and expected shortfall."""

from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary, ref

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from rsmdp._core import Floats
from rsmdp.measures import Expectation, ExpectedShortfall, ValueAtRisk, as_series
from rsmdp.plots._axes import axes, legend_name, numbers
from rsmdp.solutions import ReturnDistribution

_MOST_ATOMS = 40
# The most bins over the range of distributions of both kinds.
_SHARED_BINS = 25
# Outcomes closer than this, relatively, differ only by rounding: no histogram can part them.
_ROUNDING = 1e-12
# Outcomes count as a lattice if they span at most this many of their smallest step.
_MOST_LATTICE_STEPS = 1e4
# This share of the marked tail is too little to see, at either end of a distribution.
_UNSEEN_SHARE = 1e-3


class HasReturns(Protocol):
    """A result of `simulate`."""

    @property
    def returns(self) -> Floats: ...


class _Drawn(NamedTuple):
    """A distribution on some axes, and the stems or the fill that go with its line."""

    atoms: Floats
    mass: Floats
    is_few: bool
    shading: ref[Collection]


# What each line shows, so that it can be drawn anew when another distribution joins it.
_DRAWN: WeakKeyDictionary[Line2D, _Drawn] = WeakKeyDictionary()


def returns(
    outcomes: ArrayLike | ReturnDistribution | HasReturns,
    probabilities: ArrayLike | None = None,
    *,
    tail: float = 0.05,
    label: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a distribution of returns, and mark its mean, VaR and ES as returns, not as losses.

    Up to 40 distinct outcomes are drawn one by one, and more as a histogram. The marks come from
    the outcomes themselves, not from the bins. If both kinds meet on the same axes, all become
    histograms with the same bins, so that their heights can be compared. Of over 40 outcomes with
    probabilities, those at either end that hold under a thousandth of ``tail`` are not drawn.

    Args:
        outcomes: A sample, the possible returns, or a result of `simulate` or
            `return_distribution`.
        probabilities: The probability of each outcome; equal by default.
        tail: The mass of the bad tail.
        label: The distribution's name in the legend.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes. Pass them as ``ax`` to draw a second distribution beside the first.

    Raises:
        ValueError: The outcomes are empty or not finite, the probabilities do not fit them, or
            ``tail`` is not between 0 and 1.

    Examples:
        >>> import rsmdp
        >>> ax = rsmdp.plots.returns([-10, 2], [0.1, 0.9], tail=0.2)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['mean: 0.8', 'VaR at 20%: 2', 'ES at 20%: -4']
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
    if chances is not None and len(atoms) > _MOST_ATOMS:
        atoms, mass = _without_ends(atoms, mass, _UNSEEN_SHARE * float(tail))

    ax = axes(ax)
    (line,) = ax.plot([], [], label=legend_name(label))
    colour = line.get_color()
    is_few = len(atoms) <= _MOST_ATOMS or bool(np.ptp(atoms) < _ROUNDING * np.abs(atoms).max())
    if is_few:
        shading = _draw_atoms(ax, line, atoms, mass)
    else:
        shading = _draw_histogram(ax, line, atoms, mass, _edges(atoms))
    _DRAWN[line] = _Drawn(atoms, mass, is_few, ref(shading))
    _make_comparable(ax)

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


def _without_ends(atoms: Floats, mass: Floats, unseen: float) -> tuple[Floats, Floats]:
    """An exact distribution has remote outcomes, which would squeeze all the rest into one bin."""
    from_below = np.cumsum(mass)
    from_above = np.cumsum(mass[::-1])[::-1]
    seen = (from_below >= unseen) & (from_above >= unseen)
    return atoms[seen], mass[seen]


def _draw_atoms(ax: Axes, line: Line2D, atoms: Floats, mass: Floats) -> Collection:
    """Make the line a dot for each outcome, and return the stems under them."""
    line.set(data=(atoms, mass), marker="o", linestyle="none")
    ax.set_ylabel("probability")
    return ax.vlines(atoms, 0, mass, color=line.get_color(), lw=4, alpha=0.45)


def _draw_histogram(
    ax: Axes, line: Line2D, atoms: Floats, mass: Floats, edges: Floats
) -> Collection:
    """Make the line the outline of the density, and return the fill under it."""
    density = np.histogram(atoms, edges, weights=mass)[0] / np.diff(edges)
    x = np.repeat(edges, 2)
    y = np.pad(np.repeat(density, 2), 1)
    line.set(data=(x, y), marker="", linestyle="-", linewidth=1)
    ax.set_ylabel("density")
    return ax.fill_between(x, y, color=line.get_color(), alpha=0.25, lw=0)


def _make_comparable(ax: Axes) -> None:
    """A stem's height is a probability and a bin's a density, so both cannot share an axis."""
    drawn = {line: _DRAWN[line] for line in ax.lines if line in _DRAWN}
    if len({each.is_few for each in drawn.values()}) < 2:
        return
    many = np.concatenate([each.atoms for each in drawn.values() if not each.is_few])
    every = np.concatenate([each.atoms for each in drawn.values()])
    edges = _wide_edges(_edges(np.unique(many)), every.min(), every.max())
    for line, each in drawn.items():
        old = each.shading()
        if old is not None and old.axes is not None:
            old.remove()
        shading = _draw_histogram(ax, line, each.atoms, each.mass, edges)
        _DRAWN[line] = each._replace(shading=ref(shading))
    ax.relim()
    ax.autoscale_view()


def _wide_edges(edges: Floats, least: float, most: float) -> Floats:
    """Join bins, so that a sure outcome does not dwarf the rest, and extend them over a range."""
    narrow = edges[1] - edges[0]
    width = narrow * np.ceil((most - least) / _SHARED_BINS / narrow)
    first = np.floor((least - edges[0]) / width)
    last = np.floor((most - edges[0]) / width)
    return edges[0] + width * np.arange(first, last + 2)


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
