"""Notice a solution whose worst case leans on the place where unbounded noise was cut off.

The measure's tilted probabilities are the derivative of the value in each outcome. If they put
weight on the last value that was kept, the values beyond it would have counted too. A policy may
also stop just short of the cut, as an order that covers all the demand there is. Then its
runner-up, or the next smaller or larger action, shows the weight.
"""

import numpy as np

from rsmdp._core import Floats, Ints, first_least, internals, pointers, warn
from rsmdp._labels import is_numeric
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP, names_of, spelled_out, table_of
from rsmdp.solvers.criteria._one_step import BellmanStep

# The weight on a cut must be this many times the cut's own probability, or half-way from that to 1.
# Otherwise risk is not to blame.
_LEAST_TILT = 10


def warn_if_cut_matters(
    mdp: MDP, measure: RiskMeasure, step: BellmanStep, rule: np.ndarray
) -> bool:
    """Look at the rows of the policy ``rule`` in one more ``step``; return whether it warned."""
    if not step.by_lottery:
        mdp = spelled_out(mdp)
    table = table_of(mdp)
    lotteries = table.lotteries
    cuts = internals(mdp).cuts
    assert cuts is not None
    weights = step.weights
    shown = step.table.lotteries if step.by_lottery else step.table
    if shown.n_outcomes > lotteries.n_outcomes:  # Restarts have been spelled out.
        counts = np.where(lotteries.terminated, np.count_nonzero(mdp.initial), 1)
        weights = np.add.reduceat(weights, pointers(counts)[:-1])

    starts = lotteries.row_ptr[:-1]
    tilted = np.add.reduceat(weights[: lotteries.n_outcomes] * cuts.shares, starts)
    plain = np.add.reduceat(lotteries.probability * cuts.shares, starts)
    least = np.maximum(cuts.least_weight, np.minimum(_LEAST_TILT * plain, (1 + plain) / 2))
    leans_on_cut = (tilted >= least) & (plain < 1)
    if not leans_on_cut.any():
        return False

    rows = table.find_rows(np.arange(table.n_states), rule)
    rows = np.append(rows, _runners_up(mdp, step.values[: table.n_rows], rows, cuts.shares))
    rows = rows[table.by_row(leans_on_cut)[rows]]
    if not len(rows):
        return False
    tilted = table.by_row(tilted)
    row = int(rows[tilted[rows].argmax()])
    warn(
        f"the answer depends on where the noise was cut off ({cuts.text}). In "
        f"{names_of(mdp).row(table, row)}, {measure!r} puts the weight {tilted[row]:.2g} on the "
        f"last value before a cut, whose probability is {table.by_row(plain)[row]:.2g}. Solve with "
        "other cuts= (for continuous noise, more points=) to see the effect, or pass (values, "
        "probabilities) for the noise that can really happen"
    )
    return True


def _runners_up(mdp: MDP, values: Floats, rows: Ints, shares: np.ndarray) -> Ints:
    """Return the rivals in the states whose own row tells the cut from other values."""
    table = table_of(mdp)
    losses = -np.nan_to_num(values, nan=-np.inf)
    losses[rows] = np.inf
    largest_share = np.maximum.reduceat(shares, table.lotteries.row_ptr[:-1])
    exposed = table.by_row(largest_share > 1 / 2)[rows]
    rivals = [first_least(losses, table.state_ptr)]
    if is_numeric(mdp.action_labels[0]):
        first_row = table.state_ptr[:-1]
        last_row = table.state_ptr[1:] - 1
        rivals.append(np.maximum(rows - 1, first_row))
        rivals.append(np.minimum(rows + 1, last_row))
    return np.array(rivals)[:, exposed].ravel()
