"""Replacement of a machine that wears out."""

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import CatalogueEnv, assemble, axes, gauge
from rsmdp_envs._parameters import chance, check_size, number, whole


class MachineReplacement(CatalogueEnv):
    """Keep a wearing machine or replace it before a costly breakdown.

    ## Description
    A kept machine breaks down with a probability that grows with the square of its wear, and is
    then replaced. Otherwise it may wear by one level. An averse owner replaces earlier.

    ## Action Space
    0 keeps the machine and 1 replaces it.

    ## Observation Space
    The wear, from 0 (new) to ``levels - 1``.

    ## Rewards
    Keeping pays a running cost in proportion to the wear, and ``breakdown_cost`` on a breakdown.
    Replacing pays ``replacement_cost`` alone.

    ## Starting State
    A new machine.

    ## Episode End
    It never terminates. The time limit is 200 steps.

    ## Arguments
    - ``levels``: the number of wear levels.
    - ``wear``: the probability of wearing by one level.
    - ``breakdown``: the probability of a breakdown at the last level.
    - ``running_cost``: the cost of a step at the last level.
    - ``replacement_cost``: the cost of a planned replacement.
    - ``breakdown_cost``: the cost of a breakdown, the new machine included.
    """

    @staticmethod
    def build(
        *,
        levels: int = 10,
        wear: float = 0.6,
        breakdown: float = 0.06,
        running_cost: float = 1.0,
        replacement_cost: float = 8.0,
        breakdown_cost: float = 30.0,
    ) -> MDP:
        levels = whole("levels", levels, 2)
        wear, breakdown = chance("wear", wear), chance("breakdown", breakdown)
        running_cost = number("running_cost", running_cost)
        replacement_cost = number("replacement_cost", replacement_cost)
        breakdown_cost = number("breakdown_cost", breakdown_cost)
        check_size(levels, 6, levels=levels)

        level, replace, event = axes(levels, 2, 3)  # The events: breaks down, stays, wears.
        worn = level / (levels - 1)
        breaks = breakdown * worn**2
        kept = np.choose(event, [breaks, (1 - breaks) * (1 - wear), (1 - breaks) * wear])
        return assemble(
            np.where(replace | (event == 0), 0, np.minimum(level + event - 1, levels - 1)),
            np.where(replace, event == 0, kept),
            0
            - np.where(
                replace, replacement_cost, running_cost * worn + breakdown_cost * (event == 0)
            ),
            initial=np.arange(levels) == 0,
            action_labels=("keep", "replace"),
        )

    def text(self, state: int) -> str:
        return gauge("wear", state, self.mdp.n_states - 1)


vector = MachineReplacement.vector
