"""Functions as policies. One is given indices, unless `ByLabel` says that it wants labels."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from rsmdp._core import ModelError, warn
from rsmdp._labels import Labels, Names, is_index, some
from rsmdp.policies._by_label import Answer, chances_of

_USE_BY_LABEL = "Wrap the function in rsmdp.ByLabel for labels"
_HISTORY_NAMES = ("time", "accumulated")


@dataclass(frozen=True)
class ByLabel:
    """A function from a state's label to an action's label, as a policy.

    A bare function is given the index of each state, as an environment would show it, and its
    integer answers are indices too. This one speaks in the model's own terms.

    Args:
        function: Takes a state's label, and for `grade` optionally the time and the reward so far.
            It returns an action's label, or a mapping from labels to probabilities. It is not asked
            in terminal states.

    Raises:
        ValueError: ``function`` cannot be called.

    Examples:
        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_function(
        ...     lambda stock, order: [(1, stock, stock * order)], 10, actions=[-1, 1]
        ... )
        >>> rule = rsmdp.ByLabel(lambda stock: 1 if stock >= 10 else -1)
        >>> rsmdp.evaluate(mdp, rule, horizon=2).start_value
        20.0
    """

    function: Callable[..., Answer]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(
                f"ByLabel takes a function of a state's label, not {type(self.function).__name__}"
            )

    def __call__(self, *arguments: object) -> Answer:
        return self.function(*arguments)


class _IndexNotLabelError(ModelError, TypeError):
    """A function failed on an index, and was probably written for labels."""


def arguments_of(agent: object, *, by_name: bool = False) -> int:
    """Count how many of the state, the time and the reward so far a function needs.

    If ``by_name``, optional parameters called ``time`` and ``accumulated`` count too.
    """
    if isinstance(agent, ByLabel):
        agent = agent.function
    if not callable(agent) or hasattr(agent, "predict"):
        return 1
    try:
        parameters = list(inspect.signature(agent).parameters.values())
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return 1

    count = 1
    for parameter, name in zip(parameters[1:], _HISTORY_NAMES, strict=False):
        is_positional = parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        is_wanted = parameter.default is parameter.empty or (by_name and parameter.name == name)
        if not (is_positional and is_wanted):
            break
        count += 1
    return count


def call_on_index(
    function: Callable[..., Answer], names: Names, observation: int, *history: float
) -> Answer:
    """Call a function, and explain a failure that may come from its expecting a label."""
    try:
        return function(observation, *history)
    except (TypeError, AttributeError, LookupError) as error:
        if isinstance(names.states, range):
            raise
        explanation = (
            f"the function was given the index {observation}, and not a state's label such as "
            f"{names.states[0]!r:.60}. {_USE_BY_LABEL}"
        )
        if isinstance(error, TypeError):
            raise _IndexNotLabelError(f"{error}: {explanation}") from error
        error.add_note(f"Note that {explanation}.")
        raise


def warn_if_states_are_other_numbers(names: Names, first_state: int) -> bool:
    """Warn if a function could take indices for the labels of states, and say whether it did."""
    if not _are_other_numbers(names.states, first_state):
        return False
    warn(
        f"the function is given each state's index, from {first_state}, but the states are "
        f"labelled {some(names.states)}. {_USE_BY_LABEL}; for indices, pass an array of actions"
    )
    return True


def warn_if_answers_are_also_labels(answers: list[Answer], names: Names, first_action: int) -> bool:
    """Warn if answers that were read as indices all name other actions, and say whether it did."""
    if not (_are_other_numbers(names.actions, first_action) and all(map(is_index, answers))):
        return False
    indices = sorted({int(answer) - first_action for answer in answers})
    as_labels = [names.find_action(index + first_action) for index in indices]
    if None in as_labels or as_labels == indices:
        return False
    warn(
        "the function's answers were read as indices, but they are also labels of other actions: "
        f"these are {some(names.actions)}. {_USE_BY_LABEL}; for indices, pass an array of actions"
    )
    return True


def _are_other_numbers(labels: Labels, first: int) -> bool:
    if isinstance(labels, range):
        return labels != range(first, first + len(labels))
    if not all(isinstance(label, Real) for label in labels):
        return False
    return any(label != index for index, label in enumerate(labels, first))


def choice_by_label(answer: Answer, names: Names, place: str) -> int | np.ndarray:
    """Return the index of a label, or the probability of each action."""
    action = names.find_action(answer)
    return chances_of(answer, names, place) if action is None else action
