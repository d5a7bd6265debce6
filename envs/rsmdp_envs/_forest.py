"""Forest management under the threat of fire."""

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import CatalogueEnv, assemble, axes, gauge
from rsmdp_envs._parameters import chance, check_size, number, whole


class Forest(CatalogueEnv):
    """Let a forest mature or cut it before a fire does.

    ## Description
    Each year the forest grows one age older, unless it is cut or burns, which returns it to age
    0. The defaults are the forest example of pymdptoolbox, whose risk-neutral gain is 3.24. A
    very averse owner cuts young.

    ## Action Space
    0 waits and 1 cuts.

    ## Observation Space
    The age, from 0 to ``ages - 1``.

    ## Rewards
    Waiting pays ``wait_reward`` at the last age and nothing before. Cutting pays ``cut_reward``
    at the last age, nothing at age 0, and ``young_cut_reward`` in between.

    ## Starting State
    Age 0.

    ## Episode End
    It never terminates. The time limit is 200 steps.

    ## Arguments
    - ``ages``: the number of ages.
    - ``fire``: the probability of a fire in a year.
    - ``wait_reward``: for keeping a mature forest a year.
    - ``cut_reward``: for cutting a mature forest.
    - ``young_cut_reward``: for cutting a younger one.
    """

    @staticmethod
    def build(
        *,
        ages: int = 3,
        fire: float = 0.1,
        wait_reward: float = 4.0,
        cut_reward: float = 2.0,
        young_cut_reward: float = 1.0,
    ) -> MDP:
        ages, fire = whole("ages", ages, 2), chance("fire", fire)
        mature = np.array([number("wait_reward", wait_reward), number("cut_reward", cut_reward)])
        young = np.array([0, number("young_cut_reward", young_cut_reward)])
        check_size(ages, 4, ages=ages)

        age, cut, grows = axes(ages, 2, 2)
        cleared = np.where(cut, 1, fire)
        return assemble(
            np.where(grows, np.minimum(age + 1, ages - 1), 0),
            np.where(grows, 1 - cleared, cleared),
            np.select([age == ages - 1, age > 0], [mature[cut], young[cut]]),
            initial=np.arange(ages) == 0,
            action_labels=("wait", "cut"),
        )

    def text(self, state: int) -> str:
        return gauge("age", state, self.mdp.n_states - 1)


vector = Forest.vector
