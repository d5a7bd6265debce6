"""Play a copy of a foreign environment, and compare what it does with its table.

This is a sample, not a proof. It finds a step that the table rules out as soon as it happens, and
wrong probabilities only if they are plainly wrong.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import gymnasium
import numpy as np

from rsmdp._core import Floats, Ints, ModelError, internals
from rsmdp._environments import TRANSPARENT, Layer, definer, leaves_alone, private_copy
from rsmdp.model._internals import HasModelInternals, ModelInternals
from rsmdp.model.environments._env_steps import compare_steps
from rsmdp.model.environments._frequencies import implausible_group

_RESETS = 500  # A second start of probability 0.02 is missed 4 times in 100,000.
# The `step` and `reset` of these modules draw from the table.
_FAITHFUL = ("gymnasium.envs.toy_text.", "rsmdp.gym.")
_UNCHECKED = "MDP.from_env(env, check=False)"


@dataclass
class _Findings:
    """What playing the environment showed.

    Attributes:
        other_start: Its start distribution, if that is for certain not the model's.
        start_doubt: What is wrong with the model's start, if the right one is not certain.
        difference: A step that the table does not explain.
        steps_were_compared: False if the environment could not be copied or played.
        all_agree: Whether every reachable action was tried and agreed with the table.
    """

    other_start: Floats | None = None
    start_doubt: str | None = None
    difference: str | None = None
    steps_were_compared: bool = False
    all_agree: bool = False


def checked_start(
    mdp: HasModelInternals, wrappers: list[Layer], inner: list[Layer]
) -> Floats | None:
    """Refuse or warn of what differs from ``mdp``, and return the real start if it is another.

    ``wrappers`` lie outside the layer that has the table, and ``inner`` begins with that layer.
    """
    suspects = [each for each in wrappers if not leaves_alone(each, "step", "reset")]
    if len(inner) > 1 or not _is_faithful(inner[0]):
        suspects.append(inner[0])
    if not suspects:
        return None
    findings = _play(internals(mdp), [*wrappers, *inner])

    name = " around ".join(type(each).__name__ for each in suspects)
    with_own_step = [each for each in wrappers if not leaves_alone(each, "step")]
    # A Gymnasium wrapper with a `step` of its own may be left out with a warning, never refused.
    tolerated = [each for each in with_own_step if isinstance(each, gymnasium.Wrapper)]
    if findings.difference and not tolerated:
        raise ModelError(
            f"{name} differs from its transition table: {findings.difference}. Put the change "
            f"into a table P of its own, or pass {_UNCHECKED} to use the table as it is"
        )

    if not findings.all_agree:
        ignored = tolerated if findings.steps_were_compared else with_own_step
        cause = findings.difference or "whatever it changes is not in the transition table"
        for wrapper in ignored:
            if findings.difference or type(wrapper).__name__ not in TRANSPARENT:
                warnings.warn(
                    f"the wrapper {type(wrapper).__name__} is ignored: {cause}. "
                    f"Pass {_UNCHECKED} to silence this warning",
                    stacklevel=3,
                )
    if findings.start_doubt:
        warnings.warn(
            f"the start of {name} is ignored: {findings.start_doubt}. Sampling cannot tell its "
            f"distribution exactly; pass {_UNCHECKED}.with_initial(probabilities)",
            stacklevel=3,
        )
    return findings.other_start


def _is_faithful(env: Layer) -> bool:
    """Whether its ``step`` and ``reset`` are known to draw from its table."""
    kinds = [definer(env, "step"), definer(env, "reset")]
    return all(isinstance(kind, type) and kind.__module__.startswith(_FAITHFUL) for kind in kinds)


def _play(model: ModelInternals, layers: list[Layer]) -> _Findings:
    """Reset and step a copy. An environment that does not allow it is taken at its word."""
    findings = _Findings()
    with suppress(Exception), private_copy(layers) as env:
        starts = np.array([env.reset() for _ in env.rounds(_RESETS)])
        findings.other_start, findings.start_doubt = _compare_starts(model, starts)
        comparison = compare_steps(model.table, model.names, env, starts)
        findings.difference = comparison.difference
        findings.all_agree = comparison.all_agree
        findings.steps_were_compared = True
    return findings


def _compare_starts(model: ModelInternals, starts: Ints) -> tuple[Floats | None, str | None]:
    """Return the start, if the resets show another for certain; else what is wrong, if anything."""
    states, counts = np.unique(starts, return_counts=True)
    if states[0] < 0 or states[-1] >= model.n_states:
        return None, None  # The comparison of the steps reports it.
    expected = model.initial[states]
    if expected.all() and implausible_group(np.zeros_like(states), counts, expected) is None:
        return None, None
    if len(states) == 1 and len(starts) == _RESETS:
        return np.bincount(states, minlength=model.n_states).astype(float), None
    worst = np.argmax(counts - len(starts) * expected)
    return None, (
        f"{counts[worst]} of {len(starts)} resets gave {model.names.state(int(states[worst]))}, "
        f"which has probability {expected[worst]:.3g} in the model"
    )
