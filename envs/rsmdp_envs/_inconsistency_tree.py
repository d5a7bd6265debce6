"""The two-period tree on which Expected Shortfall is inconsistent in time."""

from collections.abc import Sequence

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import CatalogueEnv
from rsmdp_envs._parameters import number, refuse, several


class InconsistencyTree(CatalogueEnv):
    """Accept or decline a two-period gamble on which nested and static risk disagree.

    ## Description
    Accepting leads to one of the nodes, and then to one of its payoffs, all with equal
    probability. The defaults are Example 6.3 of Pitera, *Risk and performance measurement*. Under
    Expected Shortfall with tail 2/3 the gamble is worth 1 step by step and −1 as a whole, so with
    an ``outside_option`` between the two, the nested criterion accepts and the static declines.

    ## Action Space
    0 accepts, or goes on. 1 declines, and is available only at the root.

    ## Observation Space
    0 is the root, then come the nodes, and the last state is the end.

    ## Rewards
    The payoff on the second step, or ``outside_option`` on declining.

    ## Starting State
    The root.

    ## Episode End
    It terminates after one or two steps. There is no time limit.

    ## Arguments
    - ``payoffs``: a list of payoffs for each node.
    - ``outside_option``: the sure reward for declining.
    """

    @staticmethod
    def build(
        *,
        payoffs: Sequence[Sequence[float]] = ((-10, 12, 14), (-20, 22, 22)),
        outside_option: float = -2.0,
    ) -> MDP:
        payoffs = payoffs.tolist() if isinstance(payoffs, np.ndarray) else payoffs
        if not (isinstance(payoffs, list | tuple) and 0 < len(payoffs) <= 1000):
            refuse("payoffs", payoffs, "1 to 1,000 lists of numbers, one for each node")
        end = len(payoffs) + 1
        rows = [(0, 1, end, 1.0, number("outside_option", outside_option), True)]
        for node, given in enumerate(payoffs, 1):
            leaves = several(f"payoffs[{node - 1}]", given, number)
            rows.append((0, 0, node, 1 / len(payoffs), 0.0, False))
            rows += [(node, 0, end, 1 / len(leaves), leaf, True) for leaf in leaves]
        state, action, after, probability, reward, ends = zip(*rows, strict=True)
        return MDP.from_outcomes(
            *(state, action, after, probability, reward, ends),
            initial="root",
            state_labels=["root", *(f"node {node}" for node in range(1, end)), "end"],
            action_labels=("accept", "decline"),
        )

    def text(self, state: int) -> str:
        assert isinstance(self.mdp, MDP)
        lines = ["root"]
        for node in range(1, self.mdp.n_states - 1):
            leaves = ", ".join(f"{outcome.reward:g}" for outcome in self.mdp.outcomes(node, 0))
            lines.append(f"  node {node}: {leaves}")
        marked = enumerate([*lines, "end"])
        return "\n".join(f"{'@' if index == state else ' '} {line}" for index, line in marked)


vector = InconsistencyTree.vector
