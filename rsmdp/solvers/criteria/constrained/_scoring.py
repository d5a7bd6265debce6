"""The expected reward and costs of any policy, a mixture included, with bounds."""

from dataclasses import replace

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, ModelError
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP
from rsmdp.policies import Policy
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._horizon import Horizon
from rsmdp.solvers.criteria.discounted import Discounted
from rsmdp.solvers.criteria.static import (
    MAX_ATOMS,
    USUAL_ATOMS,
    Episodes,
    bounds_from_law,
    expected_sums,
    follow_mixture,
    longest_episode,
)


def expectations(
    mdp: MDP, policy: Policy, criterion: Criterion, tol: float
) -> dict[str | None, Bounded]:
    """Return the mean from the start of each further cost, and under None that of the reward."""
    parts = [(weight, _of_one(mdp, part, criterion, tol)) for weight, part in policy.parts]
    found = {}
    for name in parts[0][1]:
        terms = np.array([weight * np.array(each[name]) for weight, each in parts])
        with np.errstate(invalid="ignore"):  # Parts worth +inf and −inf have no mean.
            slack = np.nan_to_num(EPS * 2 * (len(parts) - 1) * np.abs(terms).sum(axis=0), posinf=0)
            found[name] = Bounded(*(terms.sum(axis=0) + slack * [0, -1, 1]).tolist())
    return found


def _amounts(mdp: MDP) -> dict[str | None, Floats]:
    return dict([(None, mdp._table.rewards()), *mdp._costs.items()])


def _of_one(
    mdp: MDP, policy: Policy, criterion: Criterion, tol: float
) -> dict[str | None, Bounded]:
    horizon, discount = criterion.flags.get("horizon"), criterion.flags.get("discount", 1.0)
    amounts = _amounts(mdp)
    if policy.memory is not None or (horizon is None and not policy.is_stationary):
        if horizon is None and discount == 1:
            if criterion.family != "total" or policy.horizon is None:
                raise ModelError(
                    "the policy changes with time, so evaluate it with a horizon or a discount"
                )
            horizon = longest_episode(mdp)
        policy.require_steps(horizon)
        run = Episodes.of(mdp, policy, horizon, discount)
        sums, doubt = expected_sums(run)
        length = (horizon or 0) if discount == 1 else 1 / (1 - discount)
        share = (
            2 * doubt + 4 * EPS * (run.steps() + mdp._table.longest_row) + 1e-12 * (horizon is None)
        )
        errors = {
            name: share * length * float(np.abs(each).max()) for name, each in amounts.items()
        }
        return {
            name: Bounded(mean, mean - errors[name], mean + errors[name])
            for name, mean in sums.items()
        }
    if criterion.family == "static":
        criterion = Discounted(discount) if horizon is None else Horizon(horizon, discount)
    if criterion.stationary:  # Follow the policy once, for all the amounts.
        mdp, policy = mdp._following(policy.rules[0]), Policy(np.zeros((1, mdp.n_states), np.int64))
        amounts = _amounts(mdp)
    found = {}
    for name, amount in amounts.items():
        table = replace(mdp._table, row_reward=np.zeros(mdp._table.n_rows), outcome_reward=amount)
        own = criterion.evaluate(
            mdp._with_table(table), policy, None, tol=tol, strict=False, progress=False
        )
        known = own.start_value is not None
        found[name] = (
            Bounded(own.start_value, own.start_lower, own.start_upper)
            if known
            else Bounded(np.nan, -np.inf, np.inf)
        )
    return found


def measure_of_return(
    mdp: MDP, policy: Policy, measure: RiskMeasure, horizon: int | None, discount: float
) -> Bounded:
    """Return the measure of the whole return, with the draw of a mixture inside it."""
    policy.require_steps(horizon)
    runs = [(weight, Episodes.of(mdp, part, horizon, discount)) for weight, part in policy.parts]
    law, steps = follow_mixture(
        runs, MAX_ATOMS if policy.memory and policy.memory.step else USUAL_ATOMS
    )
    return bounds_from_law(law, steps, measure)
