"""Ask a function or a predictor about a state, and perhaps a time and a reward so far."""

import inspect
from collections.abc import Sequence
from typing import Protocol, cast

import numpy as np

from rsmdp._core import SUM_TOLERANCE, Floats, Ints, ModelError, internals, real_array
from rsmdp._environments import first_index, layers_of
from rsmdp._labels import is_index
from rsmdp.policies._by_label import Answer
from rsmdp.policies._functions import (
    ByLabel,
    call_on_index,
    choice_by_label,
    warn_if_answers_are_also_labels,
    warn_if_states_are_other_numbers,
)
from rsmdp.policies._masks import masks_of
from rsmdp.policies._predictors import (
    Agent,
    Observation,
    Predictor,
    same_answer,
    without_hidden_state,
)
from rsmdp.policies._rules import Choices

# A batch of observations holds about this many numbers. A network spells an index out as one-hot.
_BATCH_ENTRIES = 4 * 10**6
# It has at most this many rows, since a network's layers are wider than its input.
_MOST_ROWS = 8192
# A function is asked again this many times, to notice if it samples.
_REPEATED_QUESTIONS = 64
_LATER_REPEATS = 16


class Observer(Protocol):
    """The observation wrappers between a model and an agent."""

    @property
    def space(self) -> object: ...

    @property
    def normalizer(self) -> Agent: ...

    @property
    def masking_env(self) -> object: ...

    def observe(self, states: Ints, time: int, accumulated: Floats) -> Sequence[Observation]: ...


class Respondent:
    """An agent that is ready to be asked about the states of one model.

    Args:
        env: The environment, if any, whose numbering and masks the agent knows.
        observer: What a predictor or a function of one argument sees, if not the state's index.
        n_arguments: How many of the state, the time and the reward so far a function takes.
        deterministic: If false, a predictor is asked for its probabilities.

    Attributes:
        first_action: The number of the first action in the environment's space.
    """

    def __init__(
        self,
        agent: Agent,
        model: Choices,
        env: object,
        *,
        observer: Observer | None = None,
        n_arguments: int = 1,
        deterministic: bool = True,
    ) -> None:
        if inspect.ismethod(agent) and agent.__name__ == "predict":
            agent = agent.__self__
        layers = layers_of(env)
        self._agent = agent
        self._names = internals(model).names
        self._terminal = set(internals(model).terminal.tolist())
        self._first_state = first_index(layers, "observation_space")
        self.first_action = first_index(layers, "action_space")
        self._n_arguments = n_arguments
        self._observer = None if n_arguments > 1 or isinstance(agent, ByLabel) else observer
        self._predictor = None
        self._masks = None
        #: Whether the predictor takes batches, once that is known.
        self._in_batches: bool | None = None
        self._has_warned = False

        if hasattr(agent, "predict"):
            normalizer = None if observer is None else observer.normalizer
            self._predictor = Predictor(agent, deterministic, normalizer)
            self._check_spaces()
            if self._predictor.takes_masks:
                masking = layers if observer is None else layers_of(observer.masking_env)
                self._masks = masks_of(model, masking)

    @property
    def sees_observations(self) -> bool:
        """Whether it is asked through the observation wrappers."""
        return self._observer is not None

    def answers(self, states: Ints, time: int, accumulated: Floats) -> Sequence[Answer]:
        """Return what the agent says to each question, as it says it."""
        if self._predictor is None:
            return self._call_function(states, time, accumulated)

        shape = getattr(self._observer and self._observer.space, "shape", None)
        width = int(np.prod(shape)) if shape else len(self._names.states)
        size = min(max(_BATCH_ENTRIES // width, 1), _MOST_ROWS)
        parts = [
            self._predict(self._predictor, states[batch], time, accumulated[batch])
            for batch in (slice(start, start + size) for start in range(0, len(states), size))
        ]
        if self._in_batches:
            return cast(Sequence[Answer], np.concatenate(parts))
        return [answer for part in parts for answer in part]

    def chances(self, states: Ints, time: int, accumulated: Floats) -> Floats:
        """Return the checked probability of each action, with a row for each question."""
        answers = self.answers(states, time, accumulated)
        chances = self._read_numbers(answers)
        if chances is None:
            chances = np.zeros((len(states), len(self._names.actions)))
            for row, answer in enumerate(answers):
                place = self._place(states[row], time, accumulated[row])
                self._read_one(answer, int(states[row]), place, chances[row])
        else:
            self.warn_of_labels(answers)

        totals = chances.sum(axis=1)
        valid = (chances >= 0).all(axis=1) & (np.abs(totals - 1) <= SUM_TOLERANCE)
        if not valid.all():
            row = int(np.argmin(valid))
            raise ModelError(
                f"{self._place(states[row], time, accumulated[row])}the answer is "
                f"{answers[row]!r:.80}; expected an action, or probabilities that sum to 1"
            )
        return chances / totals[:, None]

    def warn_of_labels(self, answers: Sequence[Answer] | None = None) -> None:
        """Warn, once, if a function of indices may have been written for labels."""
        is_given_indices = self._predictor is None and self._observer is None
        if self._has_warned or not is_given_indices or isinstance(self._agent, ByLabel):
            return
        if answers is None:
            self._has_warned = warn_if_states_are_other_numbers(self._names, self._first_state)
        else:
            self._has_warned = warn_if_answers_are_also_labels(
                list(answers), self._names, self.first_action
            )

    def _observations(self, states: Ints, time: int, accumulated: Floats) -> Sequence[Observation]:
        if self._observer is None:
            return list(states + self._first_state)
        return self._observer.observe(states, time, accumulated)

    def _predict(
        self, predictor: Predictor, states: Ints, time: int, accumulated: Floats
    ) -> Observation:
        observations = self._observations(states, time, accumulated)
        masks = None if self._masks is None else self._masks[states]
        if self._in_batches is None:
            may_try = predictor.is_stable_baselines or self._observer is not None
            self._in_batches = may_try and predictor.takes_batches(observations, masks)
        if self._in_batches:
            return predictor.together(observations, masks)
        return predictor.one_by_one(observations, masks)

    def _call_function(self, states: Ints, time: int, accumulated: Floats) -> list[Answer]:
        self.warn_of_labels()
        if self._observer is None:
            subjects: Sequence[Observation] = states.tolist()
        else:
            subjects = self._observer.observe(states, time, accumulated)
            if self._observer.normalizer is not None:
                subjects = list(map(self._observer.normalizer.normalize_obs, subjects))
        histories = [(time, each)[: self._n_arguments - 1] for each in accumulated.tolist()]
        questions = list(zip(subjects, histories, strict=True))
        answers = [self._call(*question) for question in questions]

        # The first questions may be few, so they are repeated often. Later ones get a glance.
        repeats = _REPEATED_QUESTIONS if time == 0 else min(len(answers), _LATER_REPEATS)
        for repeat in range(repeats):
            row = repeat * len(answers) // repeats
            again = self._call(*questions[row])
            if again is not answers[row] and not same_answer(answers[row], again):
                subject = subjects[row]
                shown = subject + self._first_state if self._observer is None else subject
                raise ModelError(
                    f"the agent answered {answers[row]} and then {again} to the observation "
                    f"{shown}. It must not sample: return its greedy action, or the "
                    "probability of each action"
                )
        return answers

    def _call(self, subject: Observation, history: tuple[float, ...]) -> Answer:
        """``subject`` is an observation if there is an observer, and else a state's index."""
        if self._observer is not None:
            return without_hidden_state(self._agent(subject))
        if isinstance(self._agent, ByLabel):
            if subject in self._terminal:
                return None
            return self._agent(self._names.states[subject], *history)
        index = subject + self._first_state
        return without_hidden_state(call_on_index(self._agent, self._names, index, *history))

    def _read_numbers(self, answers: Sequence[Answer]) -> Floats | None:
        """Read answers that are all indices, or all probabilities; else return None."""
        if isinstance(self._agent, ByLabel):
            return None
        try:
            numbers = real_array("answers", answers).reshape(len(answers), -1)
        except ModelError:
            return None
        n_actions = len(self._names.actions)
        if numbers.shape[1] == 1:
            is_chosen = numbers - self.first_action == np.arange(n_actions)
            if is_chosen.any(axis=1).all():
                return is_chosen.astype(float)
        are_tuple_labels = isinstance(answers[0], tuple) and isinstance(
            self._names.actions[0], tuple
        )
        if numbers.shape[1] != n_actions or are_tuple_labels:
            return None
        return numbers.astype(float)

    def _read_one(self, answer: Answer, state: int, place: str, chances: Floats) -> None:
        """Write an answer into its row of probabilities."""
        choice: int | np.ndarray
        if state in self._terminal:
            choice = 0
        elif is_index(answer) and not isinstance(self._agent, ByLabel):
            choice = int(answer) - self.first_action
            if not 0 <= choice < len(chances):
                raise ModelError(
                    f"{place}the action is {answer}; expected an index from {self.first_action} to "
                    f"{self.first_action + len(chances) - 1}. For labels, use rsmdp.ByLabel"
                )
        else:
            choice = choice_by_label(answer, self._names, place)

        if isinstance(choice, np.ndarray):
            chances[:] = choice
        else:
            chances[choice] = 1

    def _place(self, state: int, time: int, accumulated: float) -> str:
        place = f"policy, {self._names.state(int(state))}"
        if self._n_arguments > 1 or time:
            place += f", time {time}, reward so far {accumulated:g}"
        return f"{place}: "

    def _check_spaces(self) -> None:
        """Refuse a predictor that says it was made for other observations or actions."""
        actions = getattr(self._agent, "action_space", None)
        n_actions = len(self._names.actions)
        observations = getattr(self._agent, "observation_space", None)
        if self._observer is None:
            n_states = len(self._names.states)
            shown: object = f"Discrete({n_states})"
            fits = getattr(observations, "n", 0) == n_states
        else:
            shown = self._observer.space
            fits = _layout(observations) == _layout(shown)

        if observations is not None and not fits:
            raise ModelError(
                f"the agent's observation_space is {observations}, but the model's is {shown}. "
                "Give grade the environment that it was trained on, with its wrappers"
            )
        if actions is not None and getattr(actions, "n", 0) != n_actions:
            raise ModelError(
                f"the agent's action_space is {actions}, but the model's is Discrete({n_actions})"
            )


def _layout(space: object) -> object:
    """Return what a network needs to be the same. It may have moved the channels of an image."""
    return getattr(space, "n", None), sorted(getattr(space, "shape", None) or ())
