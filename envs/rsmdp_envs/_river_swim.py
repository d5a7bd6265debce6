"""RiverSwim, a chain with a small sure reward at one end and a large risky one at the other."""

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import CatalogueEnv, assemble, axes, gauge
from rsmdp_envs._parameters import chance, check_size, number, remainder, whole


class RiverSwim(CatalogueEnv):
    """Rest at the mouth of a river for a little, or swim to its source for a lot.

    ## Description
    Drifting down always works. Swimming up advances, slips back or stays put. At the source a
    stroke either holds the place and earns the large reward, or slips back. It is the usual test
    of exploration, and an averse swimmer at the mouth does not set out.

    ## Action Space
    0 drifts down and 1 swims up.

    ## Observation Space
    The position, from 0 (the mouth) to ``length - 1`` (the source).

    ## Rewards
    ``mouth_reward`` for drifting at the mouth, ``source_reward`` for a successful stroke at the
    source, and otherwise nothing.

    ## Starting State
    The mouth.

    ## Episode End
    It never terminates. The time limit is 200 steps.

    ## Arguments
    - ``length``: the number of positions.
    - ``advance``: the probability that a stroke succeeds.
    - ``slip``: the probability that a stroke in mid-river loses a position.
    - ``mouth_reward``: the small, sure reward.
    - ``source_reward``: the large reward.
    """

    @staticmethod
    def build(
        *,
        length: int = 6,
        advance: float = 0.3,
        slip: float = 0.1,
        mouth_reward: float = 5.0,
        source_reward: float = 10000.0,
    ) -> MDP:
        length = whole("length", length, 2)
        advance, slip = chance("advance", advance), chance("slip", slip)
        remainder("advance + slip", advance + slip)
        small, large = number("mouth_reward", mouth_reward), number("source_reward", source_reward)
        check_size(length, 6, length=length)

        position, swim, event = axes(length, 2, 3)  # The events: back, stay, forward.
        mouth, source = position == 0, position == length - 1
        back = np.select([mouth, source], [0, 1 - advance], slip)
        stroke = np.choose(event, [back, remainder("advance + slip", back + advance), advance])
        return assemble(
            np.clip(position + event - 1, 0, length - 1),
            np.where(swim, stroke, event == 0),
            np.where(swim, large * (source & (event == 2)), small * mouth),
            initial=np.arange(length) == 0,
            action_labels=("down", "up"),
        )

    def text(self, state: int) -> str:
        return gauge("upstream", state, self.mdp.n_states - 1)


vector = RiverSwim.vector
