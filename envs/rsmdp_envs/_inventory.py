"""Inventory control with lost sales."""

import math

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import CatalogueEnv, Variables, gauge
from rsmdp_envs._parameters import check_size, number, whole


class Inventory(CatalogueEnv):
    """Order stock each day before a random demand; unmet demand is lost.

    ## Description
    The order arrives at once. Demand is Poisson, capped at ``max_demand``. An averse manager
    holds less stock, because slow days with a full store are the bad case.

    ## Action Space
    The number of units to order, from 0 to ``max_order``. Orders that overfill are unavailable.

    ## Observation Space
    The units in stock, from 0 to ``capacity``.

    ## Rewards
    Sales, less the cost of the order, of the units left over, and of unmet demand.

    ## Starting State
    An empty store.

    ## Episode End
    It never terminates. The time limit is 200 steps.

    ## Arguments
    - ``capacity``: the most units that the store holds.
    - ``max_order``: the largest order.
    - ``mean_demand``: the mean of the Poisson demand, before the cap.
    - ``max_demand``: the cap; by default, three standard deviations above the mean.
    - ``price``: earned for each unit sold.
    - ``unit_cost``: paid for each unit ordered.
    - ``order_cost``: paid once for any order.
    - ``holding_cost``: paid for each unit left at the end of the day.
    - ``shortage_cost``: paid for each unit of unmet demand.
    """

    @staticmethod
    def build(
        *,
        capacity: int = 12,
        max_order: int = 12,
        mean_demand: float = 4.0,
        max_demand: int | None = None,
        price: float = 4.0,
        unit_cost: float = 2.0,
        order_cost: float = 2.0,
        holding_cost: float = 0.2,
        shortage_cost: float = 0.0,
    ) -> MDP:
        capacity = whole("capacity", capacity)
        max_order = min(whole("max_order", max_order), capacity)
        mean = number("mean_demand", mean_demand, 0, 1e6)
        if max_demand is None:
            max_demand = math.ceil(mean + 3 * math.sqrt(mean))
        max_demand = whole("max_demand", max_demand, 0)
        price, unit_cost = number("price", price), number("unit_cost", unit_cost)
        order_cost = number("order_cost", order_cost)
        holding_cost = number("holding_cost", holding_cost)
        shortage_cost = number("shortage_cost", shortage_cost)
        sizes = {"capacity": capacity, "max_order": max_order, "max_demand": max_demand}
        check_size(capacity + 1, (max_order + 1) * (max_demand + 1), **sizes)

        def day(s: Variables, a: Variables, w: Variables) -> tuple[object, ...]:
            shelf = s.stock + a.order
            sold = np.minimum(shelf, w.demand)
            reward = price * sold - (unit_cost * a.order + order_cost * (a.order > 0))
            reward = reward - holding_cost * (shelf - sold) - shortage_cost * (w.demand - sold)
            return {"stock": shelf - sold}, reward

        return MDP.from_dynamics(
            day,
            states={"stock": range(capacity + 1)},
            actions={"order": range(max_order + 1)},
            noise={"demand": (range(max_demand + 1), _capped_poisson(mean, max_demand))},
            available=lambda s, a: s.stock + a.order <= capacity,
            initial=0,
            merge=False,
            action_labels=[f"order {units}" for units in range(max_order + 1)],
        )

    def text(self, state: int) -> str:
        return gauge("stock", state, self.mdp.n_states - 1)


def _capped_poisson(mean: float, cap: int) -> np.ndarray:
    """Return the law of min(Poisson, cap). The tail is summed, so it is accurate when tiny."""
    if mean == 0:
        return np.where(np.arange(cap + 1) == 0, 1.0, 0.0)
    counts = range(math.ceil(max(cap, mean) + 12 * math.sqrt(mean)) + 40)
    mass = np.exp([k * math.log(mean) - mean - math.lgamma(k + 1) for k in counts])
    return np.append(mass[:cap], mass[cap:].sum()) / mass.sum()


vector = Inventory.vector
