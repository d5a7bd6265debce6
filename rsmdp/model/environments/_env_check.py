"""Play a copy of a foreign environment, and compare what it does with its table.

This is a sample, not a proof. It finds a step that the table rules out as soon as it happens, and
wrong probabilities only if they are plainly wrong.
"""

import warnings
from contextlib import suppress
from typing import Any

import gymnasium
import numpy as np

from rsmdp._core import Floats, ModelError
from rsmdp._environments import TRANSPARENT, definer, leaves_alone, private_copy
from rsmdp.model.environments._env_steps import Tabled, compare_steps
from rsmdp.model.environments._frequencies import implausible_group

_RESETS = 500  # A second start of probability 0.02 is missed 4 times in 100,000.
# The `step` and `reset` of these modules draw from the table.
_FAITHFUL = ("gymnasium.envs.toy_text.", "rsmdp.gym.")
_UNCHECKED = "MDP.from_env(env, check=False)"


def checked_start(mdp: Tabled, wrappers: list[Any], inner: list[Any]) -> Floats | None:
    """Refuse or warn of what differs from ``mdp``, and return the real start if it is another.

    ``wrappers`` lie outside the layer that has the table, and ``inner`` begins with that layer.
    """
    layers = [*wrappers, *inner]
    foreign = [each for each in wrappers if not leaves_alone(each, "step", "reset")]
    foreign += [] if len(inner) == 1 and _is_faithful(inner[0]) else inner[:1]
    if not foreign:
        return None
    start = doubt = difference = complete = None
    # An environment that cannot be copied or played is taken at its word.
    with suppress(Exception), private_copy(layers) as env:
        starts = np.array([env.reset() for _ in env.rounds(_RESETS)])
        start, doubt = _compare_starts(mdp, starts)
        difference, complete = compare_steps(mdp, env, starts)
    stepping = [each for each in wrappers if not leaves_alone(each, "step")]
    # A Gymnasium wrapper with a `step` of its own may be left out with a warning, never refused.
    lenient = [each for each in stepping if isinstance(each, gymnasium.Wrapper)]
    name = " around ".join(type(each).__name__ for each in foreign)
    if difference and not lenient:
        raise ModelError(
            f"{name} differs from its transition table: {difference}. Put the change into a table "
            f"P of its own, or pass {_UNCHECKED} to use the table as it is"
        )
    for wrapper in [] if complete else stepping if complete is None else lenient:
        if difference or type(wrapper).__name__ not in TRANSPARENT:
            warnings.warn(
                f"the wrapper {type(wrapper).__name__} is ignored: "
                f"{difference or 'whatever it changes is not in the transition table'}. "
                f"Pass {_UNCHECKED} to silence this warning",
                stacklevel=3,
            )
    if doubt:
        warnings.warn(
            f"the start of {name} is ignored: {doubt}. Sampling cannot tell its distribution "
            f"exactly; pass {_UNCHECKED}.with_initial(probabilities)",
            stacklevel=3,
        )
    return start


def _is_faithful(env: Any) -> bool:
    kinds = (definer(env, name) for name in ("step", "reset"))
    return all(isinstance(kind, type) and kind.__module__.startswith(_FAITHFUL) for kind in kinds)


def _compare_starts(mdp: Tabled, starts: np.ndarray) -> tuple[Floats | None, str | None]:
    """Return the start, if the resets show another for certain; else what is wrong, if anything."""
    states, counts = np.unique(starts, return_counts=True)
    if states[0] < 0 or states[-1] >= len(mdp.initial):
        return None, None  # The comparison of the steps reports it.
    expected = mdp.initial[states]
    if expected.all() and implausible_group(np.zeros_like(states), counts, expected) is None:
        return None, None
    if len(states) == 1 and len(starts) == _RESETS:
        return np.bincount(states, minlength=len(mdp.initial)).astype(float), None
    worst = np.argmax(counts - len(starts) * expected)
    return None, (
        f"{counts[worst]} of {len(starts)} resets gave {mdp._names.state(int(states[worst]))}, "
        f"which has probability {expected[worst]:.3g} in the model"
    )
