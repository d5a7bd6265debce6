"""Objects with a ``predict`` method, and above all the agents of Stable-Baselines3."""

import importlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from rsmdp._core import Bools, Floats, ModelError, real_array
from rsmdp.policies._by_label import Answer

#: A user's function, mapping, or object with a ``predict`` method.
Agent: TypeAlias = Any
#: What an environment shows: an index, an array, or a dictionary or a tuple of those.
Observation: TypeAlias = Any

# Two answers to one question may differ by this much, as a network's float32 results do.
_SAME_ANSWER_TOLERANCE = 1e-6
# A ``predict`` with one of these parameters takes back the memory that it returns.
_MEMORY_PARAMETERS = {"state", "episode_start", "hidden", "hidden_state", "memory"}
_RECURRENT = (
    "the agent is recurrent: what it does depends on all that it has seen, so it has no exact "
    "grade. Estimate its value by rollouts, as with rsmdp.stats.estimate(returns, measure); or "
    "train one without a memory behind rsmdp.gym.ReturnObservation, which loses nothing"
)


class Predictor:
    """Asks an agent's ``predict`` for its actions, or a known kind of agent for its probabilities.

    Attributes:
        takes_masks: Whether it wants ``action_masks``.
    """

    def __init__(self, agent: Agent, deterministic: bool, normalizer: Agent = None) -> None:
        self._agent = agent
        self._deterministic = deterministic
        self._parameters = _parameter_names(agent.predict)
        self.takes_masks = "action_masks" in self._parameters
        self.is_stable_baselines = _is_stable_baselines(agent)
        self._normalizer = normalizer
        if not self.is_stable_baselines:
            if not deterministic:
                raise ModelError(
                    f"deterministic=False needs the probabilities of a {type(agent).__name__}, "
                    "which predict does not tell. Pass a function that returns them"
                )
            return

        self._policy: Agent = getattr(agent, "policy", agent)
        if hasattr(self._policy, "lstm_actor"):
            raise ModelError(_RECURRENT)
        if normalizer is None and hasattr(agent, "get_vec_normalize_env"):
            self._normalizer = agent.get_vec_normalize_env()

    def one_by_one(self, observations: Sequence[Observation], masks: Bools | None) -> list[Answer]:
        """Ask about each observation in turn."""
        return [
            self._predict(self._normalized(observation), None if masks is None else masks[row])
            for row, observation in enumerate(observations)
        ]

    def together(self, observations: Sequence[Observation], masks: Bools | None) -> np.ndarray:
        """Ask about all the observations in one call."""
        batch = self._normalized(_stacked(observations))
        if self._deterministic:
            return np.asarray(self._predict(batch, masks))
        if hasattr(self._policy, "get_distribution"):
            return self._probabilities(batch, masks)

        # An agent that learns action values is ε-greedy when it is not deterministic.
        greedy = np.asarray(self._predict(batch, masks))
        exploration = getattr(self._agent, "exploration_rate", 0.0)
        n_actions = self._agent.action_space.n
        chances = np.full((len(greedy), n_actions), exploration / n_actions)
        chances[np.arange(len(greedy)), greedy] += 1 - exploration
        return chances

    def takes_batches(self, observations: Sequence[Observation], masks: Bools | None) -> bool:
        """Whether batches of one, two and three rows get as many answers, which agree."""
        if self.is_stable_baselines:
            return True
        answers = []
        for size in (1, 2, 3):
            rows = np.arange(size) % len(observations)
            batch = [observations[row] for row in rows.tolist()]
            try:
                answer = self.together(batch, None if masks is None else masks[rows])
            except Exception:  # Any real fault comes up again when it is asked one by one.
                return False
            if answer.shape[:1] != (size,):
                return False
            answers.append(answer)
        return all(same_answer(answer, answers[-1][: len(answer)]) for answer in answers)

    def _predict(self, observation: Observation, masks: Bools | None) -> Answer:
        options: dict[str, object] = {}
        if "deterministic" in self._parameters:
            options["deterministic"] = True
        if masks is not None:
            options["action_masks"] = masks
        takes_memory = bool(self._parameters & _MEMORY_PARAMETERS)
        return without_hidden_state(self._agent.predict(observation, **options), takes_memory)

    def _probabilities(self, batch: Observation, masks: Bools | None) -> Floats:
        torch = importlib.import_module("torch")
        options = {} if masks is None else {"action_masks": masks}
        self._policy.set_training_mode(False)
        with torch.no_grad():
            tensor, _ = self._policy.obs_to_tensor(batch)
            distribution = self._policy.get_distribution(tensor, **options).distribution
            logits = distribution.logits.cpu().numpy().astype(np.float64)
        weights = np.exp(logits - logits.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def _normalized(self, observation: Observation) -> Observation:
        if self._normalizer is None:
            return observation
        return self._normalizer.normalize_obs(observation)


def _stacked(observations: Sequence[Observation]) -> Observation:
    """Return observations as a vector environment would."""
    first = observations[0]
    if isinstance(first, dict):
        return {key: _stacked([each[key] for each in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(_stacked, zip(*observations, strict=True)))
    return np.asarray(observations)


def _is_stable_baselines(agent: object) -> bool:
    return any(base.__module__.startswith("stable_baselines3.") for base in type(agent).__mro__)


def _parameter_names(function: Callable[..., object]) -> set[str]:
    """Return the names that a function takes after the observation.

    One with ``**`` is taken to know "deterministic".
    """
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # Compiled functions may have no signature.
        return set()

    names = set(list(parameters)[1:])
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        names.add("deterministic")
    return names


def without_hidden_state(answer: Answer, takes_memory: bool = False) -> Answer:
    """Drop what ``predict`` returns beside the action, but refuse the memory of a recurrent one."""
    if not (isinstance(answer, tuple) and len(answer) == 2):
        return answer
    action, extra = answer
    is_lstm_state = isinstance(extra, tuple) and any(np.ndim(part) > 1 for part in extra)
    is_memory = takes_memory and extra is not None and not (isinstance(extra, dict) and not extra)
    if is_lstm_state or is_memory:
        raise ModelError(_RECURRENT)
    return answer if np.isscalar(extra) else action


def same_answer(first: Answer, again: Answer) -> bool:
    """Whether two answers agree, but for a network's rounding."""
    try:
        one = real_array("answer", [first])
        other = real_array("answer", [again])
    except ModelError:  # They are labels.
        return bool(np.all(first == again))
    if one.shape != other.shape:
        return False
    return np.allclose(one, other, rtol=0, atol=_SAME_ANSWER_TOLERANCE, equal_nan=True)
