"""The one order of a state's outcomes, so that a model which is read back is the same."""

import numpy as np

from rsmdp._core import Ints, inlined_kernel

# Up to this many outcomes, plain insertion beats any larger gap.
_FEW = 20


@inlined_kernel
def sort_outcomes(order: Ints, first: int, last: int, keys: tuple[np.ndarray, ...]) -> None:
    """Shell sort ``order[first:last]`` by each key in turn. The first and the last may be empty."""
    action, successor, reward, probability, terminated = keys
    gap = 1
    while gap * _FEW < last - first:
        gap = 3 * gap + 1
    while gap:
        for i in range(first + gap, last):
            new, j = order[i], i
            while j - gap >= first:
                old = order[j - gap]
                if action.size and action[old] != action[new]:
                    later = action[old] > action[new]
                elif successor[old] != successor[new]:
                    later = successor[old] > successor[new]
                elif reward[old] != reward[new]:
                    later = reward[old] > reward[new]
                elif probability[old] != probability[new]:
                    later = probability[old] > probability[new]
                else:
                    later = terminated.size > 0 and terminated[old] and not terminated[new]
                if not later:
                    break
                order[j] = old
                j -= gap
            order[j] = new
        gap //= 3
