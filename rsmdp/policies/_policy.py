"""The one form into which every policy is read."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, Table, internals
from rsmdp._labels import Label, Names, counted
from rsmdp.policies._rules import check_actions, check_mixture, check_probabilities
from rsmdp.policies._static import MANY_DECISIONS, MixedPolicy, StaticPolicy


@dataclass(frozen=True, eq=False)
class Policy:
    """A decision rule for each time, the last of which holds from then on.

    Attributes:
        rules: (T, S) action indices, or (T, S, A) probabilities.
        horizon: The number of steps that it covers, or None for no end.
        discount: The discount that it was planned for.
        memory: The plan that overrides the rules, if actions depend on the reward so far.
        mixture: The policies that it draws among at the start, with their chances. The other
            fields are then those of the likeliest.
    """

    rules: np.ndarray
    horizon: int | None = None
    discount: float = 1.0
    memory: StaticPolicy | None = None
    mixture: tuple[tuple[float, "Policy"], ...] = ()

    @classmethod
    def of_plan(cls, plan: StaticPolicy | MixedPolicy) -> "Policy":
        """Return the policy of one of the public forms."""
        if not isinstance(plan, MixedPolicy):
            memory = plan if plan.uses_reward else None
            return cls(plan.actions, plan.horizon, plan.discount, memory)

        weights = np.asarray(plan.weights).tolist()
        policies = [cls.of_plan(each) for each in plan.plans]
        mixture = tuple(zip(weights, policies, strict=True))
        check_mixture(plan.weights)
        likeliest = policies[int(np.argmax(weights))]
        return replace(likeliest, mixture=mixture) if len(mixture) > 1 else likeliest

    @property
    def is_stationary(self) -> bool:
        """Whether it follows one rule for ever."""
        return self.horizon is None and len(self.rules) == 1 and not (self.memory or self.mixture)

    @property
    def parts(self) -> tuple[tuple[float, "Policy"], ...]:
        """The policies of its mixture with their chances, or else itself."""
        return self.mixture or ((1.0, self),)

    @property
    def is_random(self) -> bool:
        """Whether its rules hold probabilities."""
        return self.rules.ndim == 3

    def rule(self, time: int) -> np.ndarray:
        """Return the decision rule of this time."""
        return self.rules[min(time, len(self.rules) - 1)]

    def stationary_rule(self, advice: str) -> np.ndarray:
        """Return the only rule, or raise with ``advice``."""
        if self.mixture:
            raise ModelError(
                "the policy draws one of several plans at the start, so it has no one rule of an "
                "action for each state. simulate takes it, and its start method runs an episode"
            )
        if not self.is_stationary:
            raise ModelError(f"the policy changes with time, so {advice}")
        return self.rules[0]

    def actions(self, time: int, states: Ints, accumulated: Floats) -> Ints:
        """Return what a policy that is not random does in each state, with that reward so far."""
        if self.memory is None:
            return np.asarray(self.rule(time)[states], np.int64)
        return internals(self.memory).choose(time, states, accumulated)

    def plan(self) -> StaticPolicy:
        """Return the public form of a policy that changes with time."""
        if self.memory is not None:
            return self.memory
        return StaticPolicy(actions=self.rules, horizon=self.horizon, discount=self.discount)

    def as_mixed(self) -> MixedPolicy:
        """Return the public form of a mixture, which may be of one plan."""
        weights = np.array([weight for weight, _ in self.parts])
        return MixedPolicy(weights=weights, plans=tuple(part.plan() for _, part in self.parts))

    def labelled(self, labels: Iterable[Label]) -> np.ndarray:
        """Return the (T, S) action labels; if random, dictionaries from them to their chances."""
        label_array = np.fromiter(labels, object)
        if not self.is_random:
            return label_array[self.rules]

        rows = self.rules.reshape(-1, len(label_array))
        choices = np.fromiter((_by_text(label_array, chances) for chances in rows), object)
        return choices.reshape(self.rules.shape[:2])

    def require_steps(self, horizon: int | None) -> None:
        """Refuse a ``horizon``, None for no end, that the policy does not cover."""
        if self.horizon is not None and (horizon is None or horizon > self.horizon):
            raise ModelError(
                f"the policy covers only {self.horizon:,} steps, so pass a horizon of at most that"
            )

    def checked(self, names: Names) -> "Policy":
        """Return the policy if it is one over these states and actions."""
        if self.mixture:
            mixture = tuple((weight, part.checked(names)) for weight, part in self.mixture)
            return replace(self, mixture=mixture)

        model_shape = (len(names.states), len(names.actions))
        rule_shape = self.rules.shape[1:]
        if rule_shape != model_shape[: len(rule_shape)]:
            raise ModelError(
                f"the policy is for {_in_words(rule_shape)}, but the model has "
                f"{_in_words(model_shape)}"
            )

        if self.is_random:
            check_probabilities(self.rules, names, not self.is_stationary)
            return self
        check_actions(self.rules, names, not self.is_stationary)
        if self.memory is not None:
            _check_switch_actions(self.memory.switch_action, len(names.actions) - 1)
        if self.rules.dtype.kind == "i" and self.rules.size > MANY_DECISIONS:
            return self
        return replace(self, rules=self.rules.astype(np.int64, copy=False))

    def as_played(self, table: Table) -> tuple["Policy", Ints]:
        """Replace each unavailable action by the state's first available one, as `MDPEnv` does.

        Also returns the states in which that happened.
        """
        substitution = _Substitution(table)
        played = substitution.in_policy(self)
        return played, np.flatnonzero(substitution.happened)


class _Substitution:
    """Puts a state's first available action in place of an unavailable one.

    Attributes:
        happened: Whether that was needed in each state, so far.
    """

    def __init__(self, table: Table) -> None:
        self._table = table
        self._first_action = table.row_action[table.state_ptr[:-1]]
        self.happened = np.zeros(table.n_states, bool)

    def in_policy(self, policy: Policy) -> Policy:
        if policy.mixture:
            mixture = tuple((weight, self.in_policy(part)) for weight, part in policy.mixture)
            return replace(policy, mixture=mixture)

        rules = self._in_rules(policy)
        memory = policy.memory
        if memory is not None:
            states = memory.switch_cell % self._table.n_states
            switch_action = self._in_actions(states, memory.switch_action)
            memory = replace(memory, actions=rules, switch_action=switch_action)
        return replace(policy, rules=rules, memory=memory)

    def _in_rules(self, policy: Policy) -> np.ndarray:
        rules = policy.rules
        if not policy.is_random:
            every_state = np.broadcast_to(np.arange(self._table.n_states), rules.shape)
            return self._in_actions(every_state, rules)

        times, states, actions = np.nonzero(rules)
        played = self._in_actions(states, actions)
        chances = np.zeros(rules.shape)
        np.add.at(chances, (times, states, played), rules[times, states, actions])
        return chances

    def _in_actions(self, states: Ints, actions: Ints) -> Ints:
        unavailable = self._table.find_rows(states, actions) < 0
        self.happened[states[unavailable]] = True
        return np.where(unavailable, self._first_action[states], actions)


def _by_text(labels: np.ndarray, chances: Floats) -> dict[str, float]:
    """Return the positive chances, by the text of their labels."""
    possible = chances > 0
    return dict(zip(map(str, labels[possible]), chances[possible].tolist(), strict=True))


def _in_words(shape: tuple[int, ...]) -> str:
    """Return "3 states" or "3 states and 2 actions"."""
    return " and ".join(map(counted, shape, ("state", "action")))


def _check_switch_actions(actions: Ints, last_action: int) -> None:
    if (actions != actions.clip(0, last_action)).any():
        raise ModelError(
            f"the policy takes actions outside 0 to {last_action}, which the model has"
        )
