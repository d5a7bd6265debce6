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
from rsmdp.model import MDP, names_of, table_of
from rsmdp.solvers.criteria._one_step import BellmanStep

# With less weight than this at a cut, moving it changes about the fourth digit of a value.
_LEAST_WEIGHT = 1e-4
# And the weight must be this many times the cut's own probability, or half-way from that to 1.
# Otherwise risk is not to blame.
_LEAST_TILT = 10


def warn_if_cut_matters(
    mdp: MDP, measure: RiskMeasure, step: BellmanStep, rule: np.ndarray
) -> bool:
    """Look at the rows of the policy ``rule`` in one more ``step``; return whether it warned."""
    table = table_of(mdp)
    cuts = internals(mdp).cuts
    assert cuts is not None
    weights = step.weights
    if step.table.n_outcomes > table.n_outcomes:  # Restarts have been spelled out.
        counts = np.where(table.terminated, np.count_nonzero(mdp.initial), 1)
        weights = np.add.reduceat(weights, pointers(counts)[:-1])
    tilted = np.add.reduceat(weights[: table.n_outcomes] * cuts.shares, table.row_ptr[:-1])
    plain = np.add.reduceat(table.probability * cuts.shares, table.row_ptr[:-1])
    least = np.maximum(_LEAST_WEIGHT, np.minimum(_LEAST_TILT * plain, (1 + plain) / 2))
    rows = table.find_rows(np.arange(table.n_states), rule)
    rows = np.append(rows, _runners_up(mdp, step.values[: table.n_rows], rows, cuts.shares))
    rows = rows[(tilted[rows] >= least[rows]) & (plain[rows] < 1)]
    if not len(rows):
        return False
    row = int(rows[tilted[rows].argmax()])
    warn(
        f"the answer depends on where the noise was cut off ({cuts.text}). In "
        f"{names_of(mdp).row(table, row)}, {measure!r} puts the weight {tilted[row]:.2g} on a cut "
        f"whose probability is {plain[row]:.2g}. Solve with other cuts= to see the effect, or pass "
        "(values, probabilities) for the noise that can really happen"
    )
    return True


def _runners_up(mdp: MDP, values: Floats, rows: Ints, shares: np.ndarray) -> Ints:
    """Return the rivals in the states whose own row tells the cut from other values."""
    table = table_of(mdp)
    losses = -np.nan_to_num(values, nan=-np.inf)
    losses[rows] = np.inf
    exposed = np.maximum.reduceat(shares, table.row_ptr[:-1])[rows] > 1 / 2
    rivals = [first_least(losses, table.state_ptr)]
    if is_numeric(mdp.action_labels[0]):
        first_row = table.state_ptr[:-1]
        last_row = table.state_ptr[1:] - 1
        rivals.append(np.maximum(rows - 1, first_row))
        rivals.append(np.minimum(rows + 1, last_row))
    return np.array(rivals)[:, exposed].ravel()
