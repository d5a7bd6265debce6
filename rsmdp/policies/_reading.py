"""What an array, a mapping, a solution or an agent means as a policy."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Ints, ModelError, internals, real_array
from rsmdp._labels import Names
from rsmdp.policies._agents import ask_agent, is_agent
from rsmdp.policies._by_label import rule_of_labels
from rsmdp.policies._policy import Policy
from rsmdp.policies._rules import Choices
from rsmdp.policies._static import MixedPolicy, StaticPolicy


@dataclass(frozen=True)
class AgentInternals:
    """What one of rsmdp's own agents offers, so that it need not be asked state by state.

    Attributes:
        rule_for: Takes a model, and returns the agent's action index in each of its states.
    """

    rule_for: Callable[..., Ints]


class _HasPolicy(Protocol):
    @property
    def policy(self) -> Any: ...


class _Predictor(Protocol):
    @property
    def predict(self) -> Callable[..., Any]: ...


#: An array of actions or of probabilities, a plan, a solution, a mapping, a function or an agent.
PolicyLike = (
    ArrayLike
    | StaticPolicy
    | MixedPolicy
    | _HasPolicy
    | _Predictor
    | Mapping[Any, Any]
    | Callable[..., Any]
)


def read_policy(
    source: Any,
    model: Choices,
    horizon: float | None = math.inf,
    *,
    env: Any = None,
    check: bool = True,
) -> Policy:
    """Return the policy that ``source`` describes.

    Args:
        source: Any of the forms that docs/policies.md lists.
        model: What it is a policy of.
        horizon: The number of steps wanted: infinite, or None if the policy may decide.
        env: The environment, if any, whose observations and masks an agent knows.
        check: Refuse actions and probabilities that are out of range.
    """
    if hasattr(owner := getattr(source, "__self__", None), "_as_policy") and source == owner.action:  # type: ignore[union-attr]
        source = owner
    record = internals(source) if hasattr(source, "__internals__") else None
    if hasattr(source, "_as_policy"):  # A solution.
        policy = source._as_policy()
    elif isinstance(record, AgentInternals):
        policy = Policy(record.rule_for(model)[None])
    elif hasattr(source, "_rule_for"):  # FORWARDER
        policy = Policy(source._rule_for(model)[None])
    elif _lists_labels(source, internals(model).names):
        policy = Policy(rule_of_labels(list(source), model, 0)[None])
    elif is_agent(source) or isinstance(source, Mapping):
        policy = Policy(ask_agent(source, model, env)[None])
    elif isinstance(source := getattr(source, "policy", source), StaticPolicy | MixedPolicy):
        policy = Policy.of_plan(source)
    elif isinstance(source, str) or not np.iterable(source):
        raise ModelError(
            f"the policy is of type {type(source).__name__}; expected an object with a predict "
            "method, a function of the observation, a solution or a policy array"
        )
    else:
        policy = _from_array(real_array("policy", source), internals(model).names, horizon)
    return policy.checked(internals(model).names) if check else policy


def _lists_labels(source: Any, names: Names) -> bool:
    """Whether it is a list with an action for each state, some of them as text."""
    listed = (
        isinstance(source, list | tuple) or getattr(source, "dtype", np.dtype(int)).kind in "UO"
    )
    return listed and len(source) == len(names.states) and any(isinstance(a, str) for a in source)


def _from_array(array: np.ndarray, names: Names, horizon: float | None) -> Policy:
    size, count = shape = len(names.states), len(names.actions)
    timed = horizon != math.inf and array.shape[1:] in ((size,), shape)
    if timed and (array.shape != shape or _lists_times(array, horizon)):
        return Policy(array, len(array))
    if array.shape in ((size,), shape):
        return Policy(array[None])
    hint = ". Check the axis order" * (array.shape == (count, size))
    by_time = "; one for each time needs a horizon" if horizon == math.inf else ", or one a time"
    raise ModelError(
        f"policy has shape {array.shape}; expected a rule of ({size},) action indices or "
        f"({size}, {count}) probabilities{by_time}{hint}"
    )


def _lists_times(square: np.ndarray, horizon: float | None) -> bool:
    """Tell (H, S) action indices from (S, A) probabilities, whose shapes agree if H = S = A.

    Only zeros and ones, with a single one in each row, can be both. Those are actions if they are
    integers and there is a row for each step.
    """
    if not ((square == np.floor(square)) & (square < len(square))).all():
        return False
    if (square.sum(axis=1) != 1).any():
        return True
    return square.dtype.kind in "iu" and horizon in (None, len(square))
