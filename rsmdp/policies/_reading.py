"""What an array, a mapping, a solution or an agent means as a policy."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Ints, ModelError, internals, real_array
from rsmdp._labels import Label, Names
from rsmdp.policies._agents import Agent, ask_agent, is_agent
from rsmdp.policies._by_label import Answer, rule_of_labels
from rsmdp.policies._matching import matched_policy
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
    def policy(self) -> object: ...


class _Predictor(Protocol):
    @property
    def predict(self) -> Callable[..., Answer]: ...


#: An array of actions or of probabilities, a plan, a solution, a mapping, a function or an agent.
PolicyLike = (
    ArrayLike
    | StaticPolicy
    | MixedPolicy
    | _HasPolicy
    | _Predictor
    | Mapping[Label, Answer]
    | Callable[..., Answer]
)


def read_policy(
    source: PolicyLike,
    model: Choices,
    horizon: float | None = math.inf,
    *,
    env: object = None,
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
    policy = _own_policy(source, model)
    if policy is None:
        policy = _users_policy(source, model, horizon, env)
    return policy.checked(internals(model).names) if check else policy


def _own_policy(source: Agent, model: Choices) -> Policy | None:
    """Return the policy of a solution, of its ``action`` method or of an agent of ours."""
    owner = getattr(source, "__self__", None)
    if _is_solution(owner) and source == getattr(owner, "action", None):
        source = owner

    if _is_solution(source):
        inside = internals(source)
        return matched_policy(inside.as_policy(), inside.names(), source.terminal_states, model)
    record = _record_of(source)
    if isinstance(record, AgentInternals):
        return Policy(record.rule_for(model)[None])
    return None


def _is_solution(source: object) -> bool:
    """Solutions lie in a later layer, so one is known by the ``as_policy`` of its record."""
    return hasattr(_record_of(source), "as_policy")


def _record_of(source: Agent) -> object:
    """Return the internals of an object of rsmdp, and None for anything else."""
    return internals(source) if hasattr(type(source), "__internals__") else None


def _users_policy(source: Agent, model: Choices, horizon: float | None, env: object) -> Policy:
    """Return the policy of a list of labels, an agent, a mapping, a plan or an array."""
    names = internals(model).names
    if _lists_labels(source, names):
        return Policy(rule_of_labels(list(source), model, 0)[None])
    if is_agent(source) or isinstance(source, Mapping):
        return Policy(ask_agent(source, model, env)[None])

    source = getattr(source, "policy", source)
    if isinstance(source, StaticPolicy | MixedPolicy):
        return Policy.of_plan(source)
    if isinstance(source, str) or not np.iterable(source):
        raise ModelError(
            f"the policy is of type {type(source).__name__}; expected an object with a predict "
            "method, a function of the observation, a solution or a policy array"
        )
    return _from_array(real_array("policy", source), names, horizon)


def _lists_labels(source: Agent, names: Names) -> bool:
    """Whether it is a list with an action for each state, some of them as text."""
    is_array_of_labels = hasattr(source, "dtype") and source.dtype.kind in "UO"
    if not (isinstance(source, list | tuple) or is_array_of_labels):
        return False
    return len(source) == len(names.states) and any(isinstance(each, str) for each in source)


def _from_array(array: np.ndarray, names: Names, horizon: float | None) -> Policy:
    """Read one decision rule; or, unless the horizon is infinite, one for each time."""
    n_states = len(names.states)
    n_actions = len(names.actions)
    rule_shapes = ((n_states,), (n_states, n_actions))
    fits_one_rule = array.shape in rule_shapes
    fits_rule_by_time = horizon != math.inf and array.shape[1:] in rule_shapes
    if fits_rule_by_time and (not fits_one_rule or _lists_times(array, horizon)):
        return Policy(array, len(array))
    if fits_one_rule:
        return Policy(array[None])

    message = (
        f"policy has shape {array.shape}; expected a rule of ({n_states},) action indices or "
        f"({n_states}, {n_actions}) probabilities"
    )
    message += "; one for each time needs a horizon" if horizon == math.inf else ", or one a time"
    if array.shape == (n_actions, n_states):
        message += ". Check the axis order"
    raise ModelError(message)


def _lists_times(square: np.ndarray, horizon: float | None) -> bool:
    """Tell (H, S) action indices from (S, A) probabilities, whose shapes agree if H = S = A.

    Only zeros and ones, with a single one in each row, can be both. Those are actions if they are
    integers and there is a row for each step.
    """
    may_be_indices = (square == np.floor(square)) & (square < len(square))
    if not may_be_indices.all():
        return False
    if (square.sum(axis=1) != 1).any():
        return True
    return square.dtype.kind in "iu" and horizon in (None, len(square))
