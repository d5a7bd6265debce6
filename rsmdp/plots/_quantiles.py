"""A critic's quantiles against the true ones."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from rsmdp._labels import Label
from rsmdp.plots._axes import axes, legend, literal, spread
from rsmdp.solutions import ReturnDistributions

# Up to this many pairs get a colour and a name each. Of more, at most the second number are drawn.
_MOST_NAMED = 8
_MOST_DRAWN = 500


def quantiles(
    distributions: ReturnDistributions,
    critic: ArrayLike,
    *,
    state: Label | None = None,
    action: Label | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a critic's quantiles against the true ones, with a line for each state and action.

    A perfect critic lies on the diagonal. A flatter line means that it has learnt too narrow a
    distribution. Its n quantiles are taken to be at the levels 1/2n, 3/2n and so on.

    Args:
        distributions: The result of `return_distributions`.
        critic: (S, A, n) learnt quantiles of the return.
        state: The label of the only state to show.
        action: The label of the only action to show.
        ax: Where to draw; a new figure by default.

    Returns:
        The axes.

    Raises:
        ValueError: The critic has another shape, or the labels select nothing.

    Examples:
        >>> import rsmdp
        >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, [0.5, 0.5], [0, 1])
        >>> z = rsmdp.return_distributions(coin, [0], discount=0.5)
        >>> rsmdp.plots.quantiles(z, [[[0.6, 1.0, 1.4]]]).get_xlabel()
        'true quantile of the return'
    """
    if not isinstance(distributions, ReturnDistributions):
        raise ValueError(
            f"expected the result of return_distributions, not {type(distributions).__name__}"
        )
    names = distributions.names
    learnt = distributions.checked_critic(critic)
    shown = distributions.available.copy()
    if state is not None:
        shown[np.arange(shown.shape[0]) != names.state_index(state)] = False
    if action is not None:
        shown[:, np.arange(shown.shape[1]) != names.action_index(action)] = False
    if not shown.any():
        raise ValueError(f"action {action!r} is not available there")

    count = learnt.shape[2]
    true = distributions.quantiles((np.arange(count) + 0.5) / count)
    sign = -1.0 if names.minimize else 1.0
    curves = sign * np.stack([true[shown], learnt[shown]], axis=-1) + 0.0
    distances = distributions.distance(learnt)[shown]

    ax = axes(ax)
    if len(curves) <= _MOST_NAMED:
        for curve, pair in zip(curves, np.argwhere(shown).tolist(), strict=True):
            ax.plot(*curve.T, marker=".", lw=1, label=literal(names.pair(*pair), 60))
    else:
        drawn = curves[spread(len(curves), _MOST_DRAWN)]
        ax.add_collection(LineCollection(list(drawn), lw=0.7, alpha=0.3))
        ax.plot(*drawn.reshape(-1, 2).T, ".", ms=2, alpha=0.3, color="C0")
        worst = int(distances.argmax())
        name = names.pair(*np.argwhere(shown)[worst].tolist())
        ax.plot(*curves[worst].T, marker=".", color="C3", label=f"furthest: {literal(name, 60)}")
    ends = [curves.min(), curves.max()]
    ax.plot(ends, ends, color="0.3", ls="--", lw=1, label="a perfect critic")

    noun = "cost" if names.minimize else "return"
    ax.set_xlabel(f"true quantile of the {noun}")
    ax.set_ylabel(f"learnt quantile of the {noun}")
    ax.set_title(f"Wasserstein distance: mean {distances.mean():.3g}, most {distances.max():.3g}")
    legend(ax)
    return ax
